"""What a machine asks its runtime to do."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

from trm_runtime.core.chat import IF_USED, ChatMessage
from trm_runtime.core.messages import LLMResult
from trm_runtime.core.signals import Signal


@dataclass(frozen=True)
class Place:
    """Where a nested run's call stands: under which call, which strategies' keys, and which outer phases."""

    parent_call_id: str | None = None
    path: tuple[str, ...] = ()
    phases: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return self.parent_call_id is not None


@dataclass(frozen=True)
class CallLLMStream:
    """Call the model of this phase, or the nested `strategy` of that name in its place.

    `temperature` is a hint that a model's own setting overrides. `step` and `is_answer` go on the call's signals.
    """

    result_type: ClassVar[type[LLMResult]] = LLMResult

    call_id: str
    phase: str
    messages: tuple[ChatMessage, ...]
    tools: tuple[dict[str, Any], ...] = ()
    response_schema: dict[str, Any] | None = None
    temperature: float | None = None
    step: int | None = field(default=None, compare=False)
    is_answer: bool = field(default=False, compare=False)
    strategy: str | None = field(default=None, metadata=IF_USED)
    # What all of a request's calls begin with: which message from the end holds the question, and where that ends.
    _question_end: tuple[int, int] | None = field(default=None, repr=False, compare=False, metadata=IF_USED)
    _place: Place = field(default=Place(), repr=False, metadata=IF_USED)

    @property
    def _target(self) -> str | None:
        return self.strategy

    @property
    def prompt(self) -> str:
        """The text of all the messages."""
        return "\n\n".join(message.content for message in self.messages)


@dataclass(frozen=True)
class ExecTool:
    """Call the function or nested strategy `key` (or `name`, if there is no key) with JSON keyword arguments."""

    call_id: str
    name: str
    arguments: dict[str, Any] = field(default_factory=dict)
    timeout: float | None = None
    key: str | None = None
    _place: Place = field(default=Place(), repr=False, metadata=IF_USED)
    # A `tool`'s result is for a model to read. A `listing` only asks a server which tools it has.
    _role: Literal["tool", "listing"] | None = field(default=None, repr=False, compare=False, metadata=IF_USED)
    _approval: Literal["asked", "granted"] | None = field(default=None, repr=False, metadata=IF_USED)

    @property
    def _target(self) -> str:
        return self.key or self.name


@dataclass(frozen=True)
class Emit:
    signal: Signal


Call = CallLLMStream | ExecTool
Directive = Call | Emit
