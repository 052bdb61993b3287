"""The calls of one request that wait for a decision, as its handle sees them."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress

from trm_runtime.core.errors import InvalidRequest, describe
from trm_runtime.core.functions import call_function, plain_number
from trm_runtime.core.messages import Decision
from trm_runtime.core.signals import ApprovalDecided, ApprovalRequested, Signal

Approver = Callable[[ApprovalRequested], bool | str | Awaitable[bool | str]]
logger = logging.getLogger("trm_runtime")


class Approvals:
    def __init__(self, send: Callable[[Decision], None] | None) -> None:
        self.pending: dict[str, ApprovalRequested] = {}
        self._known: set[str] = set()
        self._send = send
        self._approver: Approver | None = None
        self._asking: asyncio.Task[None] | None = None

    def note(self, signal: Signal) -> None:
        if isinstance(signal, ApprovalRequested | ApprovalDecided):
            self._known.add(signal.call_id)
            self.pending.pop(signal.call_id, None)
        if isinstance(signal, ApprovalRequested):
            self.pending[signal.call_id] = signal
            self.attend(self._approver)

    def decide(self, call_id: str, approved: bool, reason: str) -> bool:
        if not isinstance(reason, str):
            raise InvalidRequest(f"A denial's reason must be text, not {type(reason).__name__}.")
        if not isinstance(call_id, str) or call_id not in self._known:
            raise InvalidRequest(f"This request has asked for no approval of the call {call_id!r:.100}.")
        if (send := self._send) is None or (asked := self.pending.pop(call_id, None)) is None:
            return False
        send(Decision(call_id, approved, reason.encode(errors="replace").decode(), asked.name, asked.arguments))
        return True

    def attend(self, approver: Approver | None) -> None:
        """On the request's loop. The approver gets one question at a time."""
        self._approver = approver
        if approver and self.pending and (self._asking is None or self._asking.done()):
            self._asking = asyncio.create_task(self._ask(approver))

    async def _ask(self, approver: Approver) -> None:
        while asked := next(iter(self.pending.copy().values()), None):
            try:
                if not isinstance(answer := plain_number(await call_function(approver, asked)), bool | str):
                    raise TypeError(f"an approver must return True, False or a reason, not {answer!r:.60}")
            except (Exception, SystemExit) as error:
                logger.error("The approver raised %s, so the call of %s is denied.", describe(error), asked.name)
                answer = "Nobody could be asked."
            self.decide(asked.call_id, answer is True, answer if isinstance(answer, str) else "")

    def end(self) -> None:
        self._send = self._approver = None
        self.pending.clear()
        if task := self._asking:
            with suppress(RuntimeError):  # the loop has closed
                task.get_loop().call_soon_threadsafe(task.cancel)
