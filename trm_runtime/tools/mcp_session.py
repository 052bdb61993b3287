"""One connection to an MCP server. The SDK's client must be entered and left in one task, so a task owns it."""

import asyncio
import json
import logging
import math
import os
import re
import threading
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from contextvars import Context, ContextVar
from typing import Any, Self

import anyio
import httpx2
from mcp import Client, MCPError, StdioServerParameters, stdio_client, types
from mcp.client.streamable_http import streamable_http_client
from pydantic import ValidationError

from trm_runtime.core.errors import AgentError, describe
from trm_runtime.core.functions import in_thread
from trm_runtime.core.images import image_url
from trm_runtime.tools.results import with_images

_KEPT, _MOST_PAGES, _CLOSE_SECONDS = 1000, 1000, 8
_owner: ContextVar["Session"] = ContextVar("trm_runtime.mcp")
_tasks: set[asyncio.Task[None]] = set()  # asyncio holds tasks weakly


class Session:
    """`settings` are a command's variables, or a URL's headers. It ends the session that it `replaces`."""

    def __init__(
        self,
        target: str | list[str],
        label: str,
        settings: dict[str, str],
        timeout: float | None,
        replaces: Self | None,
    ) -> None:
        self._target, self._label, self._settings, self._timeout = target, label, settings, timeout
        self.tools: list[types.Tool] = []
        self._loop, self._scope, self._ready = asyncio.get_running_loop(), anyio.CancelScope(), asyncio.Event()
        self._client: Client | None = None
        self._incoming: Any = None
        self._reader: threading.Thread | None = None
        self._fault = self._status = self._noise = ""
        self._stderr, self._users, self._is_retired = b"", 0, False
        if replaces:
            replaces._retire()
        # In a context of its own, since it outlives the request that starts it.
        self._task = self._loop.create_task(self._own(), context=Context())
        _tasks.add(self._task)
        self._task.add_done_callback(_tasks.discard)

    @property
    def has_ended(self) -> bool:
        has_exited = self._incoming is not None and not self._incoming.statistics().open_send_streams
        return self._is_retired or self._task.done() or (has_exited and self._ready.is_set())

    async def started(self) -> Self:
        await self._ready.wait()
        if self._client is None:
            raise self.error(self._fault or "was closed as it started")
        return self

    async def call(self, name: str, arguments: dict[str, Any]) -> Any:
        assert self._client
        self._users += 1
        try:
            async with asyncio.timeout(self._timeout):
                result = await self._client.call_tool(name, arguments)
        except TimeoutError:
            raise self.error(f"gave no answer to {name} in {self._timeout:g} seconds") from None
        except Exception as error:
            is_lost = not isinstance(error, MCPError) or error.code == types.CONNECTION_CLOSED or self._status
            if not is_lost:
                raise self.error(f"refused {name}: {error}") from None
            self._is_retired |= isinstance(self._target, str)
            await self._last_words()
            raise self.error(f"failed during {name}, which may or may not have run: {self._cause(error)}") from None
        finally:
            self._users -= 1
            if self._is_retired:
                self._retire()
        value = _value_of(result)
        if result.is_error:
            raise AgentError(self._redacted(value if isinstance(value, str) else json.dumps(value))[:10_000])
        return value

    def error(self, what: str) -> AgentError:
        noise = f" It printed what is no MCP message: {self._noise!r}." if self._noise else ""
        stderr = " ".join(self._redacted(self._stderr.decode(errors="replace"))[-_KEPT:].split())
        text = f"The MCP server {self._label} {what}.{noise}" + (
            f" Its standard error ends: {stderr}" if stderr else ""
        )
        return AgentError(self._redacted(text))

    async def close(self) -> None:
        """From any loop."""

        async def end() -> None:
            self._retire()
            if self._users:  # cancelled calls are about to end, but another agent's may go on
                await asyncio.wait([self._task], timeout=0.6)
            if not self._users:
                await asyncio.wait([self._task], timeout=_CLOSE_SECONDS)

        if self._loop is asyncio.get_running_loop():
            await end()
        elif self._loop.is_running():
            await asyncio.wait(
                [asyncio.wrap_future(asyncio.run_coroutine_threadsafe(end(), self._loop))], timeout=_CLOSE_SECONDS
            )

    def _retire(self) -> None:
        self._is_retired = True
        if not self._users:
            self._scope.cancel()

    async def _own(self) -> None:
        _owner.set(self)
        try:
            with self._scope:
                self._scope.deadline = anyio.current_time() + (self._timeout or math.inf)
                async with AsyncExitStack() as stack:
                    client = await stack.enter_async_context(Client(self._transport(stack)))
                    await self._list_tools(client)
                    self._scope.deadline, self._client = math.inf, client
                    self._ready.set()
                    await anyio.sleep_forever()
            if not self._is_retired:
                self._fault = f"gave no answer in {self._timeout:g} seconds"
        except Exception as error:
            self._fault = (
                f"could not be {'reached' if isinstance(self._target, str) else 'started'}: {self._cause(error)}"
            )
            await self._last_words()
        finally:
            self._is_retired = True
            self._ready.set()

    async def _list_tools(self, client: Client) -> None:
        cursor = None
        for _ in range(_MOST_PAGES):
            page = await client.list_tools(cursor=cursor)
            self.tools += page.tools
            if not (cursor := page.next_cursor):
                return
        raise AgentError("its list of tools has no end")

    def _transport(self, stack: AsyncExitStack) -> Any:
        if isinstance(self._target, str):

            async def note(response: httpx2.Response) -> None:
                if response.request.method == "POST":
                    self._status = f"HTTP {response.status_code} {response.reason_phrase}" * response.is_error

            limits = httpx2.Timeout(None, connect=10)
            http = httpx2.AsyncClient(headers=self._settings, timeout=limits, event_hooks={"response": [note]})
            stack.push_async_callback(http.aclose)
            return streamable_http_client(self._target, http_client=http)
        return self._stdio(self._target)

    @asynccontextmanager
    async def _stdio(self, command: list[str]) -> AsyncIterator[Any]:
        reading, writing = os.pipe()
        self._reader = threading.Thread(target=self._keep_stderr, args=(reading,), name="trm-mcp", daemon=True)
        self._reader.start()
        parameters = StdioServerParameters(command=command[0], args=command[1:], env=self._settings)
        with open(writing, "w") as stderr:
            async with stdio_client(parameters, stderr) as streams:
                stderr.close()  # the server has its own
                self._incoming = streams[0]
                yield streams

    def _keep_stderr(self, descriptor: int) -> None:
        with open(descriptor, "rb", buffering=0) as pipe:
            while data := pipe.read(65_536):
                self._stderr = (self._stderr + data)[-4 * _KEPT :]

    async def _last_words(self) -> None:
        if self._reader:
            await in_thread(self._reader.join, 0.3)

    def _cause(self, error: BaseException) -> str:
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        if isinstance(error, FileNotFoundError):
            return "the command was not found"
        return self._status or (str(error) if isinstance(error, MCPError) else describe(error))

    def _redacted(self, text: str) -> str:
        parts = re.split(r"[/?&=:@]", self._target)[4:] if isinstance(self._target, str) else []
        secrets = [word for value in self._settings.values() for word in (value, *value.split())]
        for secret in [*secrets, *(part for part in parts if len(part) >= 16)]:
            text = text.replace(secret, "[redacted]") if len(secret) >= 8 else text
        return text


def _value_of(result: types.CallToolResult) -> Any:
    texts, images = [], []
    for part in result.content:
        inner: Any = getattr(part, "resource", part)
        kind, data = (
            getattr(inner, "mime_type", None) or "",
            getattr(inner, "data", None) or getattr(inner, "blob", None),
        )
        if hasattr(inner, "text"):
            texts.append(inner.text)
        elif not data:
            texts.append(f"[A link to {getattr(inner, 'uri', 'nothing')}]")
        else:
            try:
                images.append(image_url(f"data:{kind};base64,{data}", reads_files=False))
            except ValueError:
                texts.append(f"[Data of the type {kind or 'unknown'}, which cannot be shown]")
    text, structured = "\n".join(texts), result.structured_content
    if structured is not None and not _says_all(text, structured):
        text = "\n".join([*texts, json.dumps(structured, ensure_ascii=False)])
    return with_images(text, images)


def _says_all(text: str, value: Any) -> bool:
    """Most servers give their structured result as text too."""
    if isinstance(value, dict | list):
        return bool(text) and all(
            _says_all(text, each) for each in (value.values() if isinstance(value, dict) else value)
        )
    return str(value) in text or json.dumps(value) in text


def _keep_quiet(record: logging.LogRecord) -> bool:
    """The SDK logs tracebacks and whole URLs. What they say goes into our one error instead."""
    if (session := _owner.get(None)) and record.exc_info and isinstance(error := record.exc_info[1], ValidationError):
        with suppress(LookupError):
            session._noise = session._redacted(str(error.errors()[0]["input"]))[:200]
    return session is None


for _name in ("mcp.client.stdio", "mcp.client.streamable_http", "httpx2"):
    logging.getLogger(_name).addFilter(_keep_quiet)
