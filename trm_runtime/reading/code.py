"""The code in a reply, or the document, without its fence and the chat around it."""

import ast
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

_FENCE = re.compile(r"( *)(`{3,}|~{3,})[ \t]*([^`\s]*)[^`]*")
_ON_ONE_LINE = re.compile(r"```(?:(?:json|sql|python|js|bash|sh) )?([^`\n]+)```|\A`([^`\n]+)`\Z")
_LEAD = re.compile(r"(?:Here|Sure|Certainly|Of course|Okay|Below|I(?:'ve| have))\b[^\n]{0,300}:[ \t]*\n")
_SENTENCES = re.compile(r"(?:(?:[-*] |\d\. )?(?:[A-Z][a-z']|I )[^\n{};]*[.:!?]\n?)+")
_PRINTOUTS = frozenset(("text", "txt", "plaintext", "output", "console", "diff", "log", "traceback"))
_COMMANDS = frozenset(("bash", "sh", "shell", "zsh", "powershell"))
_DOCUMENTS = frozenset(("", "markdown", "md", "text", "txt", "plaintext", "rst", "asciidoc", "adoc", "tex", "latex"))
_SPELLINGS = {"py": "python", "python3": "python", "js": "javascript", "ts": "typescript", "yml": "yaml", "rs": "rust"}
_SPELLINGS |= {"rb": "ruby", "sh": "bash", "shell": "bash", "c++": "cpp", "md": "markdown"}


@dataclass
class _Block:
    start: int
    language: str
    code: str


def code_in(reply: str, question: str = "") -> str:
    """The question tells which language is wanted, and which lines are a file's own and so no chat."""
    lines, known = reply.replace("\r\n", "\n").split("\n"), _lines_of(question)
    blocks = [block for block in _blocks(lines) if block.code.strip()]
    if blocks and not _is_bare(reply, lines[: blocks[0].start], known):
        return _main(blocks, question).code.strip("\n")
    if not blocks and (found := _ON_ONE_LINE.search(reply.strip())) and not _is_python(reply):
        return (found[1] or found[2]).strip()
    paragraphs = _without_lead("\n".join(lines), known).strip("\n").rstrip().split("\n\n")
    kept = [at for at, each in enumerate(paragraphs) if not _SENTENCES.fullmatch(each) or _lines_of(each) & known]
    return "\n\n".join(paragraphs[kept[0] : kept[-1] + 1] if kept else paragraphs).strip("\n")


def document_in(reply: str, question: str = "") -> str:
    """Prose keeps its own blocks of code. Only a fence around all of it goes."""
    lines = _without_lead(reply.replace("\r\n", "\n"), _lines_of(question)).strip("\n").rstrip().split("\n")
    if (fence := _FENCE.fullmatch(lines[0])) and fence[3].lower() in _DOCUMENTS:
        last = max(at for at, line in enumerate(lines) if at == 0 or line.strip() == fence[2])
        is_the_files_own = re.search(rf"^`{{4,}}\w*\n{re.escape(lines[0])}\n", question, re.MULTILINE)
        if last and not is_the_files_own:
            return "\n".join(lines[1:last])
    return "\n".join(lines)


def _lines_of(text: str) -> set[str]:
    return {line.strip() for line in text.split("\n") if len(line.strip()) > 3 and not _FENCE.fullmatch(line)}


def _without_lead(text: str, known: set[str]) -> str:
    lead = _LEAD.match(text.lstrip())
    return text.lstrip()[lead.end() :] if lead and lead[0].strip() not in known else text


def _is_bare(reply: str, before: list[str], known: set[str]) -> bool:
    """Whether the reply is all code, and its fences lie in a string or a comment."""
    written = [line.strip() for line in before if line.strip()]
    is_copied = len(written) > 1 and sum(line in known for line in written) > len(written) / 2
    return is_copied or _is_python(reply)


def _is_python(text: str) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):
            return len(text) < 200_000 and bool(ast.parse(text))
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return False


def _blocks(lines: list[str]) -> Iterator[_Block]:
    at = 0
    while at < len(lines):
        if opening := _FENCE.fullmatch(lines[at]):
            end = _closing_line(lines, at, opening)
            last = lines[end].rstrip().rstrip(opening[2][0]) if end < len(lines) else ""
            code = "\n".join(line.removeprefix(opening[1]) for line in [*lines[at + 1 : end], last])
            yield _Block(at, _language(opening[3]), code.rstrip())
            at = end
        at += 1


def _closing_line(lines: list[str], start: int, opening: re.Match[str]) -> int:
    """Code may hold fences of its own: indented, in a string, or opened with a language."""
    depth, quotes, last_seen = 0, 0, len(lines)
    for at in range(start + 1, len(lines)):
        quotes += lines[at].count('"""')
        if not (fence := _FENCE.fullmatch(lines[at])):
            if lines[at].rstrip().endswith(opening[2]) and not any("```" in each for each in lines[at + 1 : at + 200]):
                last_seen = at
        elif fence[2].startswith(opening[2]) and len(fence[1]) <= len(opening[1]) + 1:
            if not (fence[3] or depth or quotes % 2):
                return at
            depth, last_seen = (depth + 1, last_seen) if fence[3] else (max(depth - 1, 0), at)
    return last_seen


def _main(blocks: list[_Block], question: str) -> _Block:
    """Not a printout, a command that runs it or an example of its use. Of two versions, the later."""
    asked = {_language(name) for name in re.findall(r"^`{3,}(\w+)$", question, re.MULTILINE)[-1:]}
    for fitting in (
        [each for each in blocks if each.language in asked or (asked and not each.language)],
        [each for each in blocks if each.language not in _PRINTOUTS | _COMMANDS],
        [each for each in blocks if each.language not in _PRINTOUTS],
        blocks,
    ):
        if fitting:
            break
    longest = max(fitting, key=lambda each: len(each.code))
    return [each for each in fitting if _is_a_version_of(longest.code, each.code)][-1]


def _is_a_version_of(code: str, other: str) -> bool:
    words, others = (set(re.findall(r"\w+", each)) for each in (code, other))
    starts_alike = code.split(None, 1)[0] == other.split(None, 1)[0]
    return starts_alike and len(other) >= 0.6 * len(code) and len(words & others) >= 0.6 * len(words)


def _language(name: str) -> str:
    return _SPELLINGS.get(name.lower(), name.lower())
