"""`MCPServer`: another program's tools, in a list of ours."""

import asyncio
import importlib
import importlib.util
import os
import re
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from trm_runtime.core.functions import in_thread, shielded
from trm_runtime.core.options import require_seconds
from trm_runtime.tools.context import current_context
from trm_runtime.tools.gate import Approval, gate_for
from trm_runtime.tools.results import cut
from trm_runtime.tools.schemas import decoded, description_for, portable_name, portable_parameters
from trm_runtime.tools.tool import MAX_RESULT

if TYPE_CHECKING:
    from trm_runtime.tools.mcp_session import Session


class MCPServer:
    """`target` is a command as a list, or a URL. It starts on first use, and closes with the agent."""

    def __init__(
        self,
        target: Sequence[str | os.PathLike[str]] | str,
        *,
        allow: Collection[str] | None = None,
        prefix: str = "",
        approval: Approval = False,
        timeout: float | None = 60,
        env: Mapping[str, str] | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> None:
        is_url = isinstance(target, str) and re.match(r"https?://[^/\s]", target)
        is_command = (
            isinstance(target, list | tuple) and target and all(isinstance(w, str | os.PathLike) for w in target)
        )
        if not (is_url or is_command):
            raise ValueError('An MCP server is a command as a list, such as ["mcp-server-time"], or an http(s) URL.')
        if allow is not None and (isinstance(allow, str) or not all(isinstance(name, str) for name in allow)):
            raise ValueError("allow must be a list of tools' names.")
        if not isinstance(prefix, str) or not re.fullmatch(r"[\w-]*", prefix, re.ASCII):
            raise ValueError(f"prefix must be made of ASCII letters, digits, _ and -, not {prefix!r:.40}.")
        for name, given, fits in (("env", env, is_command), ("headers", headers, is_url)):
            if given and not fits:
                raise ValueError("env is for a command, and headers are for a URL.")
            if given and not (isinstance(given, Mapping) and all(isinstance(s, str) for p in given.items() for s in p)):
                raise ValueError(f"{name} must map names to text.")
        require_seconds("timeout", timeout)
        if not importlib.util.find_spec("mcp"):
            raise ImportError("MCP servers need the `mcp` extra: pip install 'trm-runtime[mcp]'")
        self._target = target if isinstance(target, str) else [os.fspath(word) for word in target]
        self._label, self._allow, self._prefix = _label_of(self._target), allow and set(allow), prefix
        self._gate, self._timeout = gate_for(approval, self._read), timeout
        self._settings = dict(env or headers or {})
        self._sessions: dict[asyncio.AbstractEventLoop, Session] = {}
        self._offered: dict[str, tuple[str, dict[str, Any]]] = {}  # each tool's own name, and what the model sees

    def __repr__(self) -> str:
        return f"MCPServer({self._label!r})"

    async def _list(self) -> list[dict[str, Any]]:
        session = await self._session()
        names, offered = {tool.name for tool in session.tools}, {}
        if missing := sorted(set(self._allow or ()) - names):
            raise session.error(f"has no tool {missing[0]}, which `allow` names. It has: {', '.join(sorted(names))}")
        for tool in session.tools:
            if self._allow is None or tool.name in self._allow:
                if (name := portable_name(self._prefix + tool.name)) in offered:
                    raise session.error(f"has two tools that would both be named {name}. Leave one out with `allow`")
                about = (tool.description or "").strip() or tool.title or description_for(name)
                parameters = portable_parameters(tool.input_schema)
                offered[name] = tool.name, {"name": name, "description": about, "parameters": parameters}
        self._offered = offered
        return [schema for _, schema in offered.values()]

    def _read(self, arguments: dict[str, Any]) -> dict[str, Any]:
        known = self._offered.get(current_context()._name)
        return dict(decoded(arguments, known[1]["parameters"], known[1]["parameters"])) if known else arguments

    async def _call(self, /, **arguments: Any) -> Any:
        if (name := current_context()._name) not in self._offered:  # the run began in another process
            await self._list()
        session = await self._session()
        if name not in self._offered:
            raise session.error(f"no longer has the tool {name}")
        return cut(await session.call(self._offered[name][0], self._read(arguments)), MAX_RESULT)

    async def _session(self) -> "Session":
        """One for each event loop. One that has ended is replaced."""
        loop = asyncio.get_running_loop()
        if loop not in self._sessions or self._sessions[loop].has_ended:
            module = await in_thread(importlib.import_module, "trm_runtime.tools.mcp_session")
            if (old := self._sessions.get(loop)) is None or old.has_ended:
                self._sessions = {other: each for other, each in self._sessions.items() if not other.is_closed()}
                self._sessions[loop] = module.Session(self._target, self._label, self._settings, self._timeout, old)
        return await self._sessions[loop].started()

    async def aclose(self) -> None:
        """End the server, once the calls that use it have ended. A later call starts it again."""
        sessions, self._sessions = self._sessions, {}
        with shielded():
            await asyncio.gather(*(session.close() for session in sessions.values()))


def _label_of(target: str | list[str]) -> str:
    """What errors call the server. A URL's query and a command's options may hold a key."""
    if isinstance(target, str):
        return f"{(parts := urlsplit(target)).scheme}://{parts.netloc.rpartition('@')[2]}"
    first = next((word for word in target[1:] if word not in ("-y", "--yes", "-m", "-u", "run")), "")
    is_name = re.fullmatch(r"[\w@./\\][\w@./\\-]*", first)
    return " ".join([os.path.basename(target[0]), *[os.path.basename(first)] * bool(is_name)])
