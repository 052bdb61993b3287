"""What a run is given beside its question. It is part of the machine, so it is stored and replayed with it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from trm_runtime.core.chat import ChatMessage
from trm_runtime.core.usage import Budget


@dataclass(frozen=True)
class Setting:
    history: tuple[ChatMessage, ...] = ()
    images: tuple[str, ...] = ()
    instructions: str | None = None
    budget: Budget | None = None
    trims_history: bool = False
    # A nested run's: what its parent was asked, and what the parent wanted of the call that it stands for.
    task: str | None = None
    temperature: float | None = None
    response_schema: dict[str, Any] | None = None

    def __bool__(self) -> bool:
        return self is not NO_SETTING and self != NO_SETTING

    def around(self, system: str | None, turns: Sequence[ChatMessage], *, is_judge: bool) -> tuple[ChatMessage, ...]:
        """A call's messages: one system message, the history, and the turns, whose first question has the images."""
        turns = list(turns)
        if not self:
            return (ChatMessage("system", system), *turns) if system else tuple(turns)
        systems = [system, *(each.content for each in (*turns, *self.history) if each.role == "system")]
        system = "\n\n".join(filter(None, [*systems, None if is_judge else self.instructions]))
        if (asks := next((at for at, each in enumerate(turns) if each.role == "user"), None)) is not None:
            turns[asks] = replace(turns[asks], images=turns[asks].images or self.images)
        spoken = (each for each in (*self.history, *turns) if each.role != "system")
        return (ChatMessage("system", system), *spoken) if system else tuple(spoken)


NO_SETTING = Setting()
