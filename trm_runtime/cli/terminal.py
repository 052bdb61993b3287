"""The command's standard streams and signals. Text from a user or a model stays text."""

import asyncio
import io
import logging
import os
import signal
import sys
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from contextvars import ContextVar
from functools import partial
from typing import Any, TextIO, cast

from trm_runtime import AgentError
from trm_runtime.cli.arguments import UsageError
from trm_runtime.reports.text import harmless
from trm_runtime.tables.decoding import decode, read_bytes, read_stream

_LARGEST_TEXT = 16_000_000  # bytes, which hold the longest question in any encoding
_RESULTS: ContextVar[TextIO | None] = ContextVar("results")


def one_line(text: str, width: int | None = None) -> str:
    line = harmless(" ".join(text.split()))
    return line if width is None or len(line) <= width else line[: width - 1] + "…"


def read_text(source: str, encoding: str | None = None) -> str:
    """A file's text, or standard input's for `-`."""
    if source != "-":
        return decode(read_bytes(source, _LARGEST_TEXT), source, encoding)
    try:
        return decode(read_stream(sys.stdin.buffer, "Standard input", _LARGEST_TEXT), "Standard input", encoding)
    except (OSError, AttributeError):
        raise UsageError("Standard input is closed, or cannot be read.") from None


def has_unread_input() -> bool:
    """It takes none of it, since a `while read` loop around the command needs it."""
    with suppress(OSError, ValueError, AttributeError, ImportError):
        import fcntl
        import termios

        return not sys.stdin.isatty() and any(fcntl.ioctl(sys.stdin, termios.FIONREAD, bytes(4)))
    return False


def say_block(text: str) -> None:
    """Several lines on standard error."""
    _Expendable(sys.stderr).write(textwrap.indent(harmless(text), "  ") + "\n")


def say(text: str) -> None:
    """One line on standard error."""
    _Expendable(sys.stderr).write(one_line(text) + "\n")


def emit(text: str) -> None:
    """A result, on standard output."""
    if (stream := _RESULTS.get(sys.stdout)) is None:
        raise AgentError("Standard output is closed.")
    try:
        print(text, file=stream, flush=True)
    except OSError as error:
        _discard(stream)
        if isinstance(error, BrokenPipeError):
            raise
        raise AgentError(f"Standard output cannot be written: {error.strerror}.") from None


@contextmanager
def separate_streams() -> Iterator[None]:
    """Standard output is left to `emit`. What a user's tool or check prints joins the progress."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # The locale's encoding may lack some of an answer's characters, and a file should hold them all.
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace")
    _RESULTS.set(sys.stdout)
    progress = cast(TextIO, _Expendable(sys.stderr))
    with redirect_stdout(progress), redirect_stderr(progress):
        yield


class _Expendable:
    """A stream that may be closed, full or left by its reader, at no cost to the run."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream or io.StringIO()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            print(text, end="", file=self._stream, flush=True)
        except OSError:
            _discard(self._stream)
        return len(text)


def _discard(stream: TextIO) -> None:
    """Or the flush at exit fails too, and changes the exit code."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def cancel_on_termination() -> asyncio.Event:
    """While this task runs, treat `kill` and a closed terminal like Ctrl-C, so that no check's process outlives it."""
    task, loop, terminated = asyncio.current_task(), asyncio.get_running_loop(), asyncio.Event()

    def terminate() -> None:
        assert task
        terminated.set()
        task.cancel()

    assert task
    with suppress(NotImplementedError, AttributeError, RuntimeError):  # Windows, or not the main thread
        for number in (signal.SIGTERM, signal.SIGHUP):
            if signal.getsignal(number) is not signal.SIG_IGN:  # as under nohup
                loop.add_signal_handler(number, terminate)
                task.add_done_callback(partial(lambda number, _: loop.remove_signal_handler(number), number))
    return terminated


class _Lines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


def show_logs(*, quiet: bool) -> None:
    """The library logs which model it picked, and which parameters a server refused."""
    logger = logging.getLogger("trm_runtime")
    logger.handlers, logger.propagate = [_Lines()], False
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
