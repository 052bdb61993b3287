"""`--check`: a shell command as a check."""

import asyncio
import os
import re
import signal
import subprocess
from contextlib import suppress

from trm_runtime import InvalidRequest, Verdict

_KEPT_BYTES = 4000  # of the output's start, and as many of its end
_MAX_QUESTION_BYTES = 100_000  # what an environment variable can safely hold
_SECRET_NAME = re.compile("_KEY$|_TOKEN$|SECRET|PASSWORD")


class _Output(asyncio.SubprocessProtocol):
    def __init__(self) -> None:
        self.head, self.tail, self.size = b"", b"", 0
        self.exited, self.drained = asyncio.Event(), asyncio.Event()

    def pipe_data_received(self, fd: int, data: bytes | str) -> None:
        assert isinstance(data, bytes)
        room = _KEPT_BYTES - len(self.head)
        self.head, self.tail = self.head + data[:room], (self.tail + data[room:])[-_KEPT_BYTES:]
        self.size += len(data)

    def pipe_connection_lost(self, fd: int, exc: Exception | None) -> None:
        if fd == 1:
            self.drained.set()

    def process_exited(self) -> None:
        self.exited.set()

    def text(self) -> str:
        left_out = self.size - len(self.head) - len(self.tail)
        gap = f"\n[{left_out:,} bytes of output left out]\n".encode() if left_out else b""
        text = (self.head + gap + self.tail).decode(errors="replace").strip()
        # The output goes on to the model and the store.
        for name, value in os.environ.items():
            if len(value) >= 8 and _SECRET_NAME.search(name):
                text = text.replace(value, "[redacted]")
        return text


class CommandCheck:
    """The answer goes to standard input, and the question to `TRM_QUESTION`. Neither enters the command line."""

    __name__ = "command"

    def __init__(self, command: str, timeout: float) -> None:
        if not command.strip():
            raise InvalidRequest("--check needs a command.")
        if os.name == "posix" and (program := re.match(r"\s*([\w./+-]+)(?:\s|$)(?!\s*\()", command)):
            found = subprocess.run(["sh", "-c", 'command -v -- "$0"', program[1]], capture_output=True)
            if found.returncode or ("/" in program[1] and not os.access(program[1], os.X_OK)):
                raise InvalidRequest(f"--check: the command {program[1]} was not found, or cannot be run.")
        self.command, self._timeout = command, timeout

    async def __call__(self, question: str, answer: str, **variables: str) -> Verdict:
        environment = {**os.environ, **variables}
        if "\0" not in question and len(question.encode()) <= _MAX_QUESTION_BYTES:
            environment["TRM_QUESTION"] = question
        # Cancelled while it starts, asyncio would end the shell alone and leave its children running.
        starting = asyncio.create_task(
            asyncio.get_running_loop().subprocess_shell(
                _Output, self.command, stderr=subprocess.STDOUT, env=environment, start_new_session=True
            )
        )
        try:
            process, output = await asyncio.shield(starting)
            stdin = process.get_pipe_transport(0)
            assert isinstance(stdin, asyncio.WriteTransport)
            stdin.write(answer.encode())
            stdin.close()
            in_time = await _within(self._timeout, output.exited)
        finally:
            process, output = await starting
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.get_pid(), signal.SIGKILL) if os.name == "posix" else process.kill()
            await _within(1, output.exited)
            await _within(1, output.drained)
            process.close()
        if not in_time:
            return Verdict(0, f"The check timed out after {self._timeout:g} seconds.\n{output.text()}".strip())
        code = process.get_returncode()
        return Verdict(code == 0, output.text() or f"The check `{self.command}` exited with status {code}.")


async def _within(seconds: float, event: asyncio.Event) -> bool:
    with suppress(TimeoutError):
        await asyncio.wait_for(event.wait(), seconds)
    return event.is_set()
