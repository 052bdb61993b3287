"""What a request gives back."""

from dataclasses import dataclass, field, replace
from typing import Any, Generic

from typing_extensions import TypeVar

from trm_runtime.core.chat import ChatMessage
from trm_runtime.core.machine import Machine, Outcome, ScoreSource, elapsed_ms
from trm_runtime.core.setting import Setting
from trm_runtime.core.usage import Usage

OutputT = TypeVar("OutputT", default=str, covariant=True)


@dataclass(frozen=True, kw_only=True)
class Result(Generic[OutputT]):
    """The best answer, with its score and cost. `output` is the validated value, or else the answer."""

    request_id: str
    answer: str
    output: OutputT
    score: float | None
    accepted: bool | None
    checks_passed: bool | None
    termination_reason: str
    steps: int
    usage: Usage
    duration_ms: float
    score_source: ScoreSource | None = None
    state: Machine = field(repr=False)
    _messages: tuple[ChatMessage, ...] = field(default=(), repr=False, compare=False)

    @property
    def messages(self) -> list[ChatMessage]:
        """The history for the next request: what was given, the question, the answer's tool turns and the answer."""
        return list(self._messages)

    def to_map(self) -> dict[str, Any]:
        """Every field but `state` and `messages`, in plain JSON values."""
        from pydantic_core import to_jsonable_python

        output = to_jsonable_python(self.output, fallback=repr, inf_nan_mode="null")
        fields = {**vars(self), "output": output, "usage": self.usage.to_map()}
        del fields["state"], fields["_messages"]
        return fields


def result_of(machine: Machine, outcome: Outcome, output: Any, now: float) -> Result[Any]:
    return Result(
        request_id=machine.request_id,
        output=output,
        termination_reason=machine.termination_reason or "success",
        usage=machine.usage,
        duration_ms=elapsed_ms(machine, now),
        state=machine,
        _messages=conversation(machine._setting, machine.question, machine._tool_turns(), outcome.answer),
        **vars(outcome),
    )


def conversation(
    setting: Setting, question: str, turns: tuple[ChatMessage, ...], answer: str
) -> tuple[ChatMessage, ...]:
    if not answer:  # a question with no answer would leave two questions in a row
        return setting.history
    thoughtless = (replace(turn, provider_data=None) for turn in turns)
    asked = ChatMessage("user", question, images=setting.images)
    return (*setting.history, asked, *thoughtless, ChatMessage("assistant", answer))
