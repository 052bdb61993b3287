"""The runs that a server knows: its own, and those that a store or a cluster kept through a restart."""

import asyncio
import logging
import os
import time
import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from trm_runtime import (
    TRM,
    AgentError,
    InvalidRequest,
    ReAct,
    RequestCancelled,
    RequestFailed,
    RequestHandle,
    Result,
    SQLiteStore,
    StoredRun,
)
from trm_runtime.web.asking import Asked
from trm_runtime.web.errors import Refusal
from trm_runtime.web.formats import Format

logger = logging.getLogger("trm_runtime.web")
_KEPT, _DRAIN_SECONDS = 200, 20


@dataclass
class Run:
    """One with no `handle` is only in a store."""

    id: str
    model: str
    agent: Any
    handle: RequestHandle[Any] | None = None
    stored: StoredRun | None = None
    question: str = ""
    format: Format | None = None
    created_at: float = field(default_factory=time.time)

    @property
    def is_background(self) -> bool:
        return self.id.startswith(_prefix(self.model, is_background=True))

    @property
    def status(self) -> str:
        return self.handle.status if self.handle else self.stored.status if self.stored else "unknown"

    @property
    def is_open(self) -> bool:
        return self.status in ("queued", "running")

    @property
    def is_one_call(self) -> bool:
        """Whether its only draft is its answer."""
        strategy = getattr(self.agent, "strategy", None)
        return isinstance(strategy, ReAct) and not (strategy.functions or strategy.machine.tools)  # type: ignore[attr-defined]

    async def outcome(self) -> tuple[dict[str, Any] | None, Refusal | None]:
        """The result, whole or partial, as JSON values, and why it is not whole. It waits for a run of our own."""
        if self.stored:
            failure = Refusal(502, self.stored.error or f"The run is {self.status}.", self.status)
            return self.stored.result, None if self.status == "completed" else failure
        result, error = await self.result()
        plain = result.to_map() if result else None
        if plain and self.format and not error:
            try:
                plain["answer"] = await asyncio.to_thread(self.format.held_to, plain["answer"])
            except Refusal as refusal:
                return plain, refusal
        return plain, Refusal.of(error) if error else None

    async def result(self) -> tuple[Result[Any] | None, AgentError | None]:
        assert self.handle
        try:
            return await self.handle.await_result(), None
        except AgentError as error:
            return error.partial if isinstance(error, RequestFailed | RequestCancelled) else None, error


class Runs:
    def __init__(self, agents: Mapping[str, Any]) -> None:
        self.agents = dict(agents)
        self._runs: dict[str, Run] = {}
        self._tidied_at = _KEPT
        self._finding = asyncio.Lock()

    async def start(self, asked: Asked) -> Run:
        if (agent := self.agents.get(asked.model)) is None:
            message = f"The model {asked.model!r:.80} does not exist. There are: {', '.join(self.agents)}."
            raise Refusal(404, message, "model_not_found", "model")
        if asked.format and asked.is_background and _is_durable(agent):
            raise Refusal(400, "A background run outlives this server, so it cannot be held to a format.", param="text")
        instructions = "\n\n".join(
            filter(None, [asked.instructions, asked.format.instructions if asked.format else ""])
        )
        run = Run(
            _prefix(asked.model, asked.is_background) + os.urandom(12).hex(), asked.model, agent, format=asked.format
        )
        run.question = asked.question
        run.handle = await agent.reason(
            asked.question,
            request_id=run.id,
            history=[*await self._history_of(asked.follows), *asked.history],
            images=asked.images or None,
            instructions=instructions or None,
            checks=[asked.format.check] if asked.format and isinstance(getattr(agent, "strategy", 0), TRM) else None,
        )
        if run.status == "rejected":
            await run.handle.await_result()
        return self._keep(run)

    async def find(self, run_id: str) -> Run:
        if run_id not in self._runs:
            async with self._finding:
                for model, agent in self.agents.items() if run_id not in self._runs else ():
                    with suppress(InvalidRequest):
                        if run := await self._recover(Run(run_id, model, agent)):
                            return run
        if run_id not in self._runs:
            raise Refusal(404, f"The run {run_id!r:.80} is unknown, or no longer kept.", "not_found")
        return self._runs[run_id]

    async def recent(self, count: int) -> list[Run]:
        runs = dict(self._runs)
        for model, agent in self.agents.items():
            for stored in await _stored(agent, limit=count, newest_first=True):
                if stored.request_id.startswith(_prefix(model)):
                    found = Run(stored.request_id, model, agent, None, stored, stored.question, None, stored.created_at)
                    runs.setdefault(found.id, found)
        return sorted(runs.values(), key=lambda run: -run.created_at)[:count]

    async def carry_on(self) -> None:
        """With the background runs of a server that died."""
        for model, agent in self.agents.items():
            for stored in await _stored(agent, status="interrupted"):
                if stored.request_id.startswith(_prefix(model, is_background=True)):
                    await self.find(stored.request_id)

    async def drain(self) -> None:
        """Let runs finish for a while. A background run in a store is then left for the next start."""
        deadline = time.monotonic() + _DRAIN_SECONDS
        ours = [(run, run.handle) for run in self._runs.values() if run.handle and not hasattr(run.agent, "attach")]
        while any(run.is_open and not handle.pending_approvals for run, handle in ours) and time.monotonic() < deadline:
            await asyncio.sleep(0.05)
        for run, _ in reversed(ours):  # the queued ones first, so that none starts
            if run.is_open and run.is_background:
                run.agent._leave(run.id)
        for agent in self.agents.values():
            await agent.aclose()

    async def _recover(self, run: Run) -> Run | None:
        if not run.id.startswith(_prefix(run.model)):
            return None
        if hasattr(run.agent, "attach"):
            run.handle = await run.agent.attach(run.id)
            return self._keep(run)
        if not (store := store_of(run.agent)) or not store._database.path.exists():
            return None
        run.stored = stored = await asyncio.to_thread(store.run, run.id)
        run.question, run.created_at = stored.question, stored.created_at
        if stored.status == "interrupted" and run.is_background:
            try:
                if (handle := await run.agent.resume(run.id)).status != "rejected":
                    run.handle, run.stored = handle, None
                    return self._keep(run)
                run.stored = replace(stored, status="queued")  # the next look tries again
            except InvalidRequest as error:
                logger.warning("The run %s cannot be carried on: %s", run.id, error)
        return run

    async def _history_of(self, run_id: str | None) -> list[Any]:
        if run_id is None:
            return []
        if (run := await self.find(run_id)).status != "completed":
            raise Refusal(400, "previous_response_id must name a completed response.", param="previous_response_id")
        return list((await (run.handle or await run.agent.resume(run_id)).await_result()).messages)

    def _keep(self, run: Run) -> Run:
        self._runs[run.id] = run
        if len(self._runs) > self._tidied_at:
            for ended in [each.id for each in self._runs.values() if not each.is_open][:-_KEPT]:
                del self._runs[ended]
            self._tidied_at = len(self._runs) + 20
        return run


def store_of(agent: Any) -> SQLiteStore | None:
    store: SQLiteStore | None = getattr(agent, "options", {}).get("store")
    return store


async def _stored(agent: Any, **which: Any) -> list[StoredRun]:
    store = store_of(agent)
    return await asyncio.to_thread(store.runs, **which) if store and store._database.path.exists() else []


def _is_durable(agent: Any) -> bool:
    return hasattr(agent, "attach") or store_of(agent) is not None


def _prefix(model: str, is_background: bool | None = None) -> str:
    """An id says whose run it is, and of which kind, since that is all that a restart leaves."""
    return f"resp_{zlib.crc32(model.encode()):08x}" + {None: "", True: "b", False: "f"}[is_background]
