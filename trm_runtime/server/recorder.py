"""All of a request's storing, as its actor sees it."""

import asyncio
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from trm_runtime.core.checkpoint import Checkpoint
from trm_runtime.core.request import Request
from trm_runtime.core.result import Result
from trm_runtime.core.signals import Signal
from trm_runtime.core.strategy import Strategy
from trm_runtime.store.journal import Claim, Journal
from trm_runtime.store.sqlite import SQLiteStore

OnFault = Callable[[BaseException], object]


class Recorder:
    """Keeps nothing, for an agent with no store."""

    async def claim(self, strategy: Strategy[Any], request: Request) -> Claim | None:
        """Become the run's only owner, and learn where it stands."""
        return None

    def release(self) -> None:
        """Give the claim up, with nothing written."""

    def note(self, signal: Signal) -> None:
        """For the next write."""

    def save(self, checkpoint: Checkpoint, on_fault: OnFault) -> None:
        """`on_fault` may be called from any thread."""

    async def is_saved(self) -> bool:
        """Wait for the latest write. No call starts before it."""
        return True

    def close(self, status: str, result: Result[Any], last: Checkpoint) -> Future[None] | None:
        """Record the end, if there is anything to write."""
        return None


class StoreRecorder(Recorder):
    def __init__(self, store: SQLiteStore, request_id: str) -> None:
        self._journal = Journal(store, request_id)
        self._claim: Claim | None = None
        self._saved: Future[None] | None = None

    async def claim(self, strategy: Strategy[Any], request: Request) -> Claim:
        try:
            self._claim = await asyncio.shield(asyncio.wrap_future(self._journal.claim(strategy, request)))
        except BaseException:
            self._journal.release()
            raise
        return self._claim

    def release(self) -> None:
        self._journal.release()

    def note(self, signal: Signal) -> None:
        self._journal.note(signal)

    def save(self, checkpoint: Checkpoint, on_fault: OnFault) -> None:
        self._saved = self._journal.save(checkpoint)
        self._saved.add_done_callback(lambda saved: (fault := saved.exception()) and on_fault(fault))

    async def is_saved(self) -> bool:
        if (saved := self._saved) and not saved.done():
            waiting = asyncio.wrap_future(saved)
            waiting.add_done_callback(lambda _: waiting.cancelled() or waiting.exception())
            await asyncio.wait([waiting])  # the write goes through even if this is cancelled
        return not (saved and saved.exception())

    def close(self, status: str, result: Result[Any], last: Checkpoint) -> Future[None] | None:
        if self._claim is None:
            return self._journal.release()
        return None if self._claim.checkpoint.machine.finished else self._journal.close(status, result, last)
