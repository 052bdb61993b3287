"""A run's reply, whole or as a stream, for as long as its client stays."""

import asyncio
from collections.abc import AsyncIterator, Callable
from typing import Any, Protocol

from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from trm_runtime import RequestHandle
from trm_runtime.reports.text import SCORE_SOURCES
from trm_runtime.web.errors import Refusal, json_response
from trm_runtime.web.runs import Run

_KEEP_ALIVE_SECONDS = 5
_HEADERS = [
    (b"content-type", b"text/event-stream; charset=utf-8"),
    (b"cache-control", b"no-store"),
    (b"x-accel-buffering", b"no"),
]


class Shape(Protocol):
    """One protocol's words for a run. All but `whole` give server-sent events."""

    def whole(self, result: dict[str, Any] | None, refusal: Refusal | None) -> dict[str, Any]: ...
    def opening(self) -> str: ...
    def thinking(self, text: str) -> str: ...
    def keep_alive(self) -> str: ...
    def ending(self, result: dict[str, Any] | None, refusal: Refusal | None) -> str: ...


class RunReply(Response):
    """Starlette would leave a plain handler running when its client goes, so this watches for that itself."""

    def __init__(self, run: Run, shape: Shape, *, streams: bool, owns_run: bool) -> None:
        self._run, self._shape, self._streams, self._owns_run = run, shape, streams, owns_run

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        replying = asyncio.create_task(self._stream(send) if self._streams else self._whole(scope, receive, send))
        leaving = asyncio.create_task(_until_gone(receive))
        try:
            await asyncio.wait([replying, leaving], return_when=asyncio.FIRST_COMPLETED)
        finally:
            replying.cancel()
            leaving.cancel()
            if self._owns_run and self._run.handle:
                self._run.handle.cancel()
        if replying.done() and not isinstance(replying.exception(), OSError):
            replying.result()

    async def _whole(self, scope: Scope, receive: Receive, send: Send) -> None:
        result, refusal = await self._run.outcome()
        await (refusal.response() if refusal else json_response(self._shape.whole(result, None)))(scope, receive, send)

    async def _stream(self, send: Send) -> None:
        async def write(events: str, more: bool = True) -> None:
            await send({"type": "http.response.body", "body": events.encode(errors="replace"), "more_body": more})

        await send({"type": "http.response.start", "status": 200, "headers": _HEADERS})
        await write(self._shape.opening())
        beating = asyncio.create_task(_keep_alive(write, self._shape))
        try:
            if self._run.handle:
                # A slow reader holds this up, and then gets what it missed in one piece.
                async for text in _commentary(self._run, self._run.handle):
                    await write(self._shape.thinking(text))
            outcome = await self._run.outcome()
        finally:
            beating.cancel()
        await write(self._shape.ending(*outcome), more=False)


async def _keep_alive(write: Callable[[str], Any], shape: Shape) -> None:
    while True:
        await asyncio.sleep(_KEEP_ALIVE_SECONDS)
        await write(shape.keep_alive())


async def _until_gone(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass


async def _commentary(run: Run, handle: RequestHandle[Any]) -> AsyncIterator[str]:
    """Drafts, reviews and scores. Of calls that run side by side, one streams, and the others come whole."""
    live, held, hides_answer = None, set(), run.is_one_call
    async for signal in handle.events():
        if signal.type == "llm.delta":
            if signal.call_id == live and not (hides_answer and signal.kind == "content"):
                yield signal.text
            elif live or signal.call_id in held or (hides_answer and signal.kind == "content"):
                held.add(signal.call_id)
            else:
                live = signal.call_id
                yield _heading(signal, hides_answer) + signal.text
        elif signal.type == "llm.response" and signal.call_id == live:
            live = None
            yield "\n\n"
        elif signal.type == "llm.response" and signal.text and not hides_answer:
            yield f"{_heading(signal, False)}{signal.text}\n\n"
        elif note := _note(signal, run):
            yield f"\n*{note}*\n\n"


def _heading(signal: Any, is_hidden: bool) -> str:
    return "" if is_hidden else f"**{'Draft' if signal.is_answer else signal.phase.capitalize()}**\n\n"


def _note(signal: Any, run: Run) -> str | None:
    match signal.type:
        case "trm.step":
            score = "unknown" if signal.quality_score is None else f"{signal.quality_score:.2f}"
            return f"Step {signal.step}: score {score} {SCORE_SOURCES.get(signal.score_source, '')}".strip()
        case "consistency.vote":
            return "Tally: " + (", ".join(f"{answer} ×{count}" for answer, count in signal.tally.items()) or "none")
        case "approval.requested":
            return f"{signal.name} waits for approval at /runs/{run.id}"
        case "llm.retry":
            return "That call failed, and starts over."
    return None
