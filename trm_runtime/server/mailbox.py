"""How anything reaches an actor: as a letter on its loop, one at a time."""

import asyncio
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from threading import get_ident
from typing import NamedTuple

from trm_runtime.core.messages import Message
from trm_runtime.core.signals import Signal


class Letter(NamedTuple):
    """A signal for listeners, its message for the machine, and any exception behind it. A delta has no message."""

    signal: Signal | None
    message: Message | None
    cause: BaseException | None = None


class Mailbox:
    """Whoever posts a letter also drains the mailbox, unless that is under way: a token costs no task switch."""

    def __init__(self, receive: Callable[[Letter], None]) -> None:
        self.loop, self._thread = asyncio.get_running_loop(), get_ident()
        self._receive = receive
        self._letters: deque[Letter] = deque()

    def post(self, letter: Letter) -> None:
        """On the loop's thread only."""
        letters = self._letters
        letters.append(letter)
        if len(letters) == 1:
            try:
                while letters:
                    self._receive(letters[0])
                    letters.popleft()
            finally:
                letters.clear()

    def on_loop(self, action: Callable[[], None]) -> None:
        """From any thread."""
        if get_ident() != self._thread:
            with suppress(RuntimeError):  # the loop has closed, so nothing else touches this actor
                self.loop.call_soon_threadsafe(action)
                return
        action()
