"""A file that drafts stand in for. It is written in place, so that its mode, owner and links stay."""

import codecs
import difflib
import os
import re
import sys
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from trm_runtime import AgentError, InvalidRequest, Verdict
from trm_runtime.tables.decoding import read_bytes, text_and_encoding

Check = Callable[[str, str], Awaitable[Verdict]]
_LARGEST = 1_000_000  # bytes; a model has to write all of it again
_PROSE = (".md", ".markdown", ".mdx", ".txt", ".text", ".rst", ".adoc", ".asciidoc", ".org", ".tex", ".rmd", ".qmd")
_PROSE_NAMES = ("readme", "license", "licence", "notice", "changelog", "changes", "news", "notes", "authors", "todo")
_NOT_PROSE = re.compile(r"(?:requirements|constraints|cmakelists|robots).*\.txt")
_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")
_ELISION = re.compile(
    r"^\W{1,40}(?:the )?(?:rest of (?:the |your )?(?:code|file)|(?:existing|remaining) code (?:here|\.\.\.|unch)).*",
    re.IGNORECASE | re.MULTILINE,
)


class EditedFile:
    def __init__(self, name: str, encoding: str | None) -> None:
        self.name, self._path = name, Path(name).resolve()
        self._backup = self._path.with_name(f".{self._path.name}.trm-original")
        if self._path.exists() and not (self._path.is_file() and os.access(self._path, os.W_OK)):
            raise InvalidRequest(
                f"{name} cannot be edited: it is {'a folder' if self._path.is_dir() else 'not writable'}."
            )
        self._original = self._written = read_bytes(name, _LARGEST)  # `_written` is what the file should hold now
        declared = re.match(rb"(?:#.*\n)?[ \t]*#.*?coding[:=][ \t]*([-\w.]+)", self._original)
        _, self._encoding = text_and_encoding(self._original, name, encoding or (declared and declared[1].decode()))
        if codecs.lookup(self._encoding).name == "utf-8-sig":
            self._encoding = "utf-8"
        text = self._original.decode(self._encoding)
        self._mark = "\ufeff" * text.startswith("\ufeff")
        self._lines = _LINE.findall(text.removeprefix(self._mark))
        self.text = re.sub(r"\r\n?", "\n", "".join(self._lines))

    @property
    def is_prose(self) -> bool:
        name = self._path.name.lower()
        return (name.endswith(_PROSE) or name in _PROSE_NAMES) and not _NOT_PROSE.fullmatch(name)

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Keep a copy beside the file, for as long as the file may hold something that nobody chose."""
        with self._copied():
            try:
                yield
            finally:
                self._restore()
                if self._written == self._original:
                    self._backup.unlink(missing_ok=True)

    def _fault_of(self, draft: str) -> str | None:
        """Why this draft can never be written."""
        if not draft.strip():
            return "It is empty. Give the whole file."
        if gap := next((each for each in _ELISION.findall(draft) if each.strip() not in self.text), None):
            return f"It leaves a part out ({gap.strip()[:80]}). Give the whole file."
        try:
            self._encoded(draft)
        except UnicodeEncodeError as error:
            return f"The file's encoding, {self._encoding}, has no {error.object[error.start]!r}."
        return None

    def in_place(self, check: Check) -> Check:
        """The check, with each draft in the file's place while it runs."""

        async def command(question: str, answer: str) -> Verdict:
            if fault := self._fault_of(answer):
                return Verdict(0, fault)
            try:
                self._write(self._encoded(answer))
                verdict = await check(question, answer)
            finally:
                self._restore()
            self._require(self._original)
            return verdict

        return command

    def keep(self, draft: str) -> str:
        """Returns the diff."""
        if fault := self._fault_of(draft):
            raise AgentError(f"The draft was not written. {fault}")
        self._write(data := self._encoded(draft))
        old, new = (_LINE.findall(each.decode(self._encoding).lstrip("\ufeff")) for each in (self._original, data))
        self._original = data
        lines = difflib.unified_diff(old, new, self.name, self.name)
        return "\n".join(line.rstrip("\r\n") for line in lines)

    def _encoded(self, draft: str) -> bytes:
        """A line that stays keeps its own end, and a new one gets the commonest."""
        old = [line.rstrip("\r\n") for line in self._lines]
        ends = [line[len(bare) :] for line, bare in zip(self._lines, old, strict=True)]
        usual = max(counts := Counter(filter(None, ends)), key=counts.__getitem__, default="\n")
        new = re.split(r"\r\n|\r|\n", draft.lstrip("\ufeff").rstrip("\r\n"))
        new += [""] * (len(self.text) - len(self.text.rstrip("\n")) - 1)
        new_ends = [usual] * len(new)
        for start, new_start, size in difflib.SequenceMatcher(None, old, new).get_matching_blocks():
            new_ends[new_start : new_start + size] = [end or usual for end in ends[start : start + size]]
        new_ends[-1] = new_ends[-1] if not ends or ends[-1] else ""
        return (self._mark + "".join(map(str.__add__, new, new_ends))).encode(self._encoding)

    def _restore(self) -> None:
        if self._written != self._original and self._now() == self._written:
            self._write(self._original)

    def _now(self) -> bytes | None:
        return self._path.read_bytes() if self._path.is_file() else None

    def _require(self, data: bytes) -> None:
        if self._now() != data:
            kept = f" It held a draft then, and the original is in {self._backup}." * (self._written != self._original)
            raise AgentError(f"{self.name} was changed meanwhile, by you or by the check, and is left as it is.{kept}")

    def _write(self, data: bytes) -> None:
        self._require(self._written)
        if data == self._written:
            return
        try:
            # Caches such as Python's bytecode know a file by its size and its second.
            moment = max(time.time(), int(self._path.stat().st_mtime) + 1)
            with self._path.open("r+b") as file:
                file.write(data)
                file.truncate()
                os.fsync(file.fileno())
            if self._path.stat().st_mtime < int(moment):
                os.utime(self._path, (moment, moment))
        except OSError as error:
            raise AgentError(f"{self.name} cannot be written: {error.strerror}.") from None
        finally:
            self._written = self._now() or b""

    def _copied(self) -> BinaryIO:
        try:
            flags = os.O_RDWR | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_BINARY", 0)
            copy = os.fdopen(os.open(self._backup, flags, self._path.stat().st_mode & 0o777), "r+b")
        except OSError as error:
            raise InvalidRequest(f"No copy of {self.name} can be kept beside it: {error.strerror}.") from None
        try:
            if sys.platform != "win32":
                import fcntl

                fcntl.flock(copy, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if copy.read() not in (b"", self._original):
                lost = f"An earlier edit of {self.name} did not finish, and the original is in {self._backup}."
                raise InvalidRequest(f"{lost} Move that back, or delete it to keep the file as it is now.")
            copy.seek(0)
            copy.write(self._original)
            copy.flush()
            os.fsync(copy.fileno())
        except BaseException as error:
            copy.raw.close()
            if isinstance(error, BlockingIOError):
                raise InvalidRequest(f"Another command is editing {self.name}.") from None
            if isinstance(error, OSError):
                self._backup.unlink()
                raise InvalidRequest(f"No copy of {self.name} can be kept beside it: {error.strerror}.") from None
            raise
        return copy
