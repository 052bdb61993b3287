"""Sharing one context among the calls that run side by side."""

import asyncio
import threading
from collections.abc import AsyncIterator
from concurrent.futures import Future
from contextlib import asynccontextmanager

SLOTS = 4


class Room:
    """Calls enter in order, from any loop, as long as their shares add up to 1 at most."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._shares: dict[Future[None], float] = {}

    @asynccontextmanager
    async def taken(self, share: float) -> AsyncIterator[None]:
        turn: Future[None] = Future()
        turn.set_running_or_notify_cancel()  # so that only `_admit` settles it
        try:
            with self._lock:
                self._shares[turn] = min(max(share, 1 / SLOTS), 1)
                self._admit()
            await asyncio.wrap_future(turn)
            yield
        finally:
            with self._lock:
                del self._shares[turn]
                self._admit()

    def _admit(self) -> None:
        used = 0.0
        for turn, share in list(self._shares.items()):
            if (used := used + share) > 1:
                return
            if not turn.done():
                turn.set_result(None)
