"""`SelfConsistency`: the vote's options."""

from collections.abc import Awaitable, Callable
from typing import Any

from trm_runtime.consistency.machine import KEY, WRITER, ConsistencyMachine
from trm_runtime.core.functions import call_function
from trm_runtime.core.machine import Machine
from trm_runtime.core.options import require_arguments, require_count, require_prompt
from trm_runtime.core.strategy import Strategy, require_writer

Key = Callable[[str], str | Awaitable[str | None] | None]


class SelfConsistency(Strategy[str]):
    """Draw independent answers until more are unlikely to change which final answer leads.

    `key(answer)` replaces the built-in reading of a final answer, and returns text, or `None` for no vote.
    """

    machine: ConsistencyMachine

    def __init__(
        self,
        max_samples: int = 8,
        *,
        writer: Strategy[Any] | Machine | None = None,
        key: Key | None = None,
        instructions: str | None = None,
    ) -> None:
        require_count("max_samples", max_samples)
        require_writer(writer)
        require_prompt("instructions", instructions)
        if key is not None:
            require_arguments("key", key, "answer")

        async def checked_key(answer: str) -> str | None:
            assert key
            if not isinstance(value := await call_function(key, answer), str | None):
                raise TypeError(f"key must return text or None, not {value!r:.80}")
            return value and value.encode(errors="replace").decode()

        machine = ConsistencyMachine(
            max_samples=max_samples, instructions=instructions, _has_writer=writer is not None, _has_key=key is not None
        )
        super().__init__(
            machine, {KEY: checked_key} if key else {}, strategies={} if writer is None else {WRITER: writer}
        )

    def _difference(self, stored: ConsistencyMachine) -> str | None:
        if stored._has_writer != self.machine._has_writer and not stored.finished:
            return "a writer" if stored._has_writer else "no writer"
        if stored._has_key != self.machine._has_key and not stored.finished:
            return "a key function" if stored._has_key else "no key function"
        return None
