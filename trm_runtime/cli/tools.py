"""`--mcp` and `--approve`: servers from an editor's file, and asking in the terminal."""

import asyncio
import json
import os
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from fnmatch import fnmatchcase
from typing import Any

from trm_runtime import MCPServer
from trm_runtime.cli.arguments import UsageError
from trm_runtime.cli.terminal import one_line, read_text, say
from trm_runtime.reports.text import exact_json
from trm_runtime.signals import ApprovalRequested

# Editors allow comments, and a comma before a closing bracket.
_NOT_JSON = re.compile(r'("(?:[^"\\]|\\.)*+")|//.*|/\*(?s:.*?)\*/')
_LAST_COMMA = re.compile(r'("(?:[^"\\]|\\.)*+")|,(?=\s*[\]}])')
_VARIABLE = re.compile(r"\$\{(?:env:)?([^}:]+(?::(?!-)[^}]+)?)(?::-([^}]*))?}")


def read_servers(path: str) -> list[MCPServer]:
    try:
        whole = json.loads(_LAST_COMMA.sub(r"\1", _NOT_JSON.sub(r"\1", read_text(path))))
    except (json.JSONDecodeError, RecursionError) as error:
        raise UsageError(
            f"{path} is not valid JSON: {getattr(error, 'msg', 'too deep')}, in line {getattr(error, 'lineno', 1)}."
        ) from None
    named = isinstance(whole, dict) and (whole.get("mcpServers") or whole.get("servers"))
    if not isinstance(named, dict) or not all(isinstance(entry, dict) for entry in named.values()):
        raise UsageError(f'{path} names no server. It needs {{"mcpServers": {{"NAME": {{"command": ...}}}}}}.')
    return [_server(path, name, entry) for name, entry in named.items() if not entry.get("disabled")]


def _server(path: str, name: str, entry: dict[str, Any]) -> MCPServer:
    def value(found: re.Match[str]) -> str:
        known = {"workspaceFolder": os.getcwd(), "userHome": os.path.expanduser("~"), **os.environ}
        if (text := known.get(found[1], found[2])) is None:
            raise ValueError(f"the variable {found[1]} is not set.")
        return text

    def filled(given: Any) -> Any:
        if isinstance(given, dict):
            return {key: filled(each) for key, each in given.items()}
        if isinstance(given, list):
            return list(map(filled, given))
        return _VARIABLE.sub(value, given) if isinstance(given, str) else json.dumps(given)

    try:
        if entry.get("type") == "sse" or entry.get("cwd") or entry.get("envFile"):
            raise ValueError("the old SSE transport, cwd and envFile are not supported.")
        if url := entry.get("url") or entry.get("serverUrl") or entry.get("httpUrl"):
            server = MCPServer(filled(url), headers=filled(entry.get("headers") or {}))
        elif isinstance(entry.get("command"), str) and isinstance(arguments := entry.get("args") or [], list):
            server = MCPServer(filled([entry["command"], *arguments]), env=filled(entry.get("env") or {}))
        else:
            raise ValueError("it needs a command with a list of args, or a url.")
    except ValueError as error:
        raise UsageError(f"{path}, the server {name}: {error}") from None
    server._label = name
    return server


def matching(patterns: list[str]) -> Callable[[str], bool]:
    each = [pattern.strip() for listed in patterns for pattern in listed.split(",")]
    return lambda name: any(fnmatchcase(name, pattern) for pattern in each)


class TerminalApprover:
    """One question at a time, however many requests ask."""

    def __init__(self) -> None:
        self._turn = asyncio.Lock()

    async def __call__(self, asked: ApprovalRequested) -> bool | str:
        if not (sys.stdin and sys.stdin.isatty() and sys.stderr.isatty()):
            say(f"trm: {asked.name} needs approval, and there is no terminal to ask in, so the call is denied.")
            return "Nobody could be asked."
        async with self._turn:
            await asyncio.sleep(0.05)  # the view shows what led here first
            say(f"The model wants to run {asked.name}:")
            for name, value in asked.arguments.items():
                print(f"  {exact_json({name: value})[1:-1]}", file=sys.stderr)
            print("Allow it? [y/N, or a reason to refuse] ", end="", file=sys.stderr, flush=True)
            answer = one_line(await _typed_line())
        return answer.lower() in ("y", "yes") or ("" if answer.lower() in ("n", "no") else answer)


async def _typed_line() -> str:
    """A cancel leaves no reader behind."""
    loop, ready = asyncio.get_running_loop(), asyncio.Event()
    with suppress(NotImplementedError):  # Windows
        loop.add_reader(sys.stdin.fileno(), ready.set)
        try:
            await ready.wait()
        finally:
            loop.remove_reader(sys.stdin.fileno())
        return os.read(sys.stdin.fileno(), 4096).decode(errors="replace")
    return await asyncio.to_thread(sys.stdin.readline)
