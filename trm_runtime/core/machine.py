"""The pure state machine that every strategy extends."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, NamedTuple, Self

from trm_runtime.core.chat import IF_USED, ChatMessage
from trm_runtime.core.directives import CallLLMStream, Directive, Emit, ExecTool
from trm_runtime.core.messages import (
    Env,
    LLMFailed,
    LLMPartial,
    LLMResult,
    LLMRetry,
    NestedResult,
    Start,
    Stop,
    ToolResult,
)
from trm_runtime.core.setting import NO_SETTING, Setting
from trm_runtime.core.signals import Signal
from trm_runtime.core.usage import NO_USAGE, Usage

ScoreSource = Literal["checks", "agreement", "other_model", "self"]
_adapters: dict[type, Any] = {}


class Transition(NamedTuple):
    """A row of a machine's table: in `state`, `message` goes to the method `handler`, which may move to `targets`."""

    state: str
    message: type
    handler: str
    targets: tuple[str, ...] = ()


@dataclass(frozen=True)
class Outcome:
    """A machine's part of the `Result`, or of the partial one if it has not completed."""

    answer: str = ""
    score: float | None = None
    accepted: bool | None = None
    checks_passed: bool | None = None
    steps: int = 0
    score_source: ScoreSource | None = None


@dataclass(frozen=True, kw_only=True)
class Machine:
    """A frozen value with a transition table.

    A handler takes a message and returns the next machine, built with `move`, `ask`, `call`, `emit`, `complete` and
    `fail`. Streaming, retries, usage, stale calls, failed calls and `Stop` need no row in the table.
    """

    kind: ClassVar[str] = "machine"
    transitions: ClassVar[tuple[Transition, ...]] = ()
    phases: ClassVar[tuple[str, ...]] = ()
    takes_initial_answer: ClassVar[bool] = False

    status: str = "idle"
    request_id: str = ""
    question: str = ""
    result: str | None = None
    termination_reason: str | None = None
    error: str | None = None
    error_type: str | None = None
    streaming_text: str = ""
    streaming_thinking: str = ""
    usage: Usage = NO_USAGE
    started_at: float | None = None
    finished_at: float | None = None
    calls_made: int = 0
    current_call_id: str | None = None
    pending_calls: tuple[str, ...] = ()
    pending_functions: tuple[str, ...] = ()
    _setting: Setting = field(default=NO_SETTING, repr=False, metadata=IF_USED)
    # Directives gather here while a handler runs; `update` hands them out, so no caller sees one.
    _outbox: tuple[Any, ...] = field(default=(), repr=False)

    def __init_subclass__(cls) -> None:
        if cls.kind == Machine.kind:
            cls.kind = cls.__name__.removesuffix("Machine").lower() or Machine.kind

    @property
    def finished(self) -> bool:
        return self.status in ("completed", "error")

    def outcome(self) -> Outcome:
        return Outcome(self.result or "", steps=self.usage.calls)

    @property
    def _task(self) -> str:
        """The question for checks and hooks. A nested writer's own may be no more than a request to revise."""
        return self._setting.task or self.question

    def _tool_turns(self) -> tuple[ChatMessage, ...]:
        """The tool calls and results behind the answer."""
        return ()

    def update(self, message: object, env: Env | None = None) -> tuple[Self, list[Directive]]:
        """The next machine and what it wants done. A message that does not apply changes nothing."""
        machine = self._receive(message)
        if machine is self:
            return self, []
        now = env.now if env else self.started_at or 0.0
        if self.status == "idle":
            machine = replace(machine, started_at=now)
        return machine._hand_out(now)

    def _hand_out(self, now: float) -> tuple[Self, list[Directive]]:
        machine = self._conclude(now) if self.finished else self
        return (replace(machine, _outbox=()), list(machine._outbox)) if machine._outbox else (machine, [])

    def _receive(self, message: object) -> Self:
        if self.finished:
            return self
        rows = (row for row in self.transitions if row.state == self.status and _matches(message, row.message))
        handler = next((row.handler for row in rows), None)
        match message:
            case Start() if handler and self.status == "idle":
                machine = replace(self, request_id=message.request_id, question=message.question)
                machine = machine.emit(
                    "start", call_id=machine.generate_call_id(), question_length=len(message.question)
                )
            case LLMPartial() if message.call_id == self.current_call_id and message.call_id in self.pending_calls:
                name = "streaming_text" if message.kind == "content" else "streaming_thinking"
                machine = replace(self, **{name: getattr(self, name) + message.text})
            case LLMPartial() if message.call_id in self.pending_calls:
                machine = self
            case LLMRetry() if message.call_id in self.pending_calls:
                machine = replace(self, usage=self.usage + replace(message.usage, calls=0))
                if message.call_id == self.current_call_id:
                    machine = replace(machine, streaming_text="", streaming_thinking="")
            case LLMResult() if handler and message.call_id in self.pending_calls:
                machine = self._settle(message.call_id, None if type(message) is NestedResult else message.reply.usage)
                if message.call_id == self.current_call_id:
                    reply = message.reply
                    machine = replace(machine, streaming_text=reply.text, streaming_thinking=reply.thinking)
            case LLMFailed() if message.call_id in self.pending_calls:
                machine, handler = self._settle(message.call_id, message.usage), handler or "_fail_with_call"
            case ToolResult() if handler and message.call_id in self.pending_functions:
                machine = replace(self, pending_functions=_without(self.pending_functions, message.call_id))
            case Stop() if self.status != "idle":
                machine = self
            case _:
                return self
        following: Self = getattr(machine, handler)(message) if handler else machine
        if not isinstance(following, type(self)):
            raise TypeError(f"{type(self).__name__}.{handler} must return the next machine")
        return (
            following._fail_as_stopped(message) if isinstance(message, Stop) and not following.finished else following
        )

    def _settle(self, call_id: str, usage: Usage | None) -> Self:
        spent = self.usage + replace(usage, calls=1) if usage else self.usage
        return replace(self, usage=spent, pending_calls=_without(self.pending_calls, call_id))

    def _conclude(self, now: float) -> Self:
        machine = replace(self, finished_at=now, pending_calls=(), pending_functions=())
        if self.status == "error":
            return machine.emit("error", error=self.error, usage=self.usage, reason=self.error_type or "error")
        outcome = self.outcome()
        return machine.emit(
            "complete",
            steps=outcome.steps,
            best_score=outcome.score,
            duration_ms=elapsed_ms(self, now),
            termination_reason=self.termination_reason,
            usage=self.usage,
            answer=outcome.answer,
            score_source=outcome.score_source,
        )

    def _fail_with_call(self, message: LLMFailed) -> Self:
        return self.fail(message.error, error_type=message.error_type)

    def _fail_as_stopped(self, message: Stop) -> Self:
        if message.reason == "cancelled":
            return self.fail("The request was cancelled.", "cancelled")
        return self.fail("The budget was spent before an answer was ready. Allow a larger Budget.", message.reason)

    def move(self, status: str, **changes: Any) -> Self:
        """Go to `status`, which the table must allow from here. Any working state may go to `error`."""
        allowed = any(row.state == self.status and status in row.targets for row in self.transitions)
        if not allowed and status not in (self.status, "error"):
            raise ValueError(f"{type(self).__name__}'s table has no edge from {self.status!r} to {status!r}")
        return replace(self, status=status, **changes)

    def complete(self, answer: str, reason: str = "success") -> Self:
        if not isinstance(answer, str):
            raise TypeError(f"an answer must be text, not {type(answer).__name__}")
        return self.move("completed", result=answer, termination_reason=reason)

    def fail(self, error: str, reason: str = "error", *, error_type: str | None = None) -> Self:
        return self.move("error", error=error, termination_reason=reason, error_type=error_type or reason)

    def generate_call_id(self) -> str:
        """The id that the next `ask` or `call` gets."""
        return f"{self.request_id}:{self.calls_made + 1}"

    def ask(
        self,
        prompt: str | Sequence[ChatMessage],
        *,
        system: str | None = None,
        phase: str | None = None,
        directive: type[CallLLMStream] = CallLLMStream,
        is_judge: bool = False,
        **options: Any,
    ) -> Self:
        """Call the model. The phase is the current state unless given; `options` are `CallLLMStream`'s fields.

        The request's history and images are added, and its instructions too unless the call `is_judge`.
        """
        turns = [ChatMessage("user", prompt)] if isinstance(prompt, str) else prompt
        messages = self._setting.around(system, turns, is_judge=is_judge)
        if options.get("is_answer") and options.get("temperature") is None:
            options["temperature"] = self._setting.temperature
        call_id, options["_question_end"] = self.generate_call_id(), _end_of(self.question, turns)
        return replace(
            self,
            calls_made=self.calls_made + 1,
            current_call_id=call_id,
            pending_calls=(*self.pending_calls, call_id),
            streaming_text="",
            streaming_thinking="",
            _outbox=(*self._outbox, directive(call_id, phase or self.status, messages, **options)),
        )

    def call(self, name: str, arguments: Mapping[str, Any] | None = None, **options: Any) -> Self:
        """Call one of the strategy's functions; `options` are `ExecTool`'s fields."""
        call_id = self.generate_call_id()
        return replace(
            self,
            calls_made=self.calls_made + 1,
            pending_functions=(*self.pending_functions, call_id),
            _outbox=(*self._outbox, ExecTool(call_id, name, dict(arguments or {}), **options)),
        )

    def emit(self, name: str, /, **fields: Any) -> Self:
        """Send listeners the signal `{kind}.{name}`, or `name` itself if it holds a dot."""
        full_name = name if "." in name else f"{self.kind}.{name}"
        signal = Signal(full_name, self.request_id, **{"call_id": self.current_call_id, **fields})
        return replace(self, _outbox=(*self._outbox, Emit(signal)))

    def to_map(self) -> dict[str, Any]:
        """A snapshot in plain JSON values."""
        fields = adapter(type(self)).dump_python(self, mode="json", exclude={"_outbox"})
        return {"format_version": _format_of(fields), "kind": self.kind, **fields}

    @classmethod
    def from_map(cls, data: Mapping[str, Any]) -> Self:
        """The machine that gave this snapshot. Raises `ValueError` for anything else."""
        if (version := data.get("format_version")) != _format_of(data):
            raise ValueError(f"The snapshot of format {version!r} is damaged or newer; this release reads 1 and 2.")
        if data.get("kind") != cls.kind:
            raise ValueError(f"The snapshot is of a {data.get('kind')!r} machine, not of a {cls.kind!r} one.")
        machine: Self = adapter(cls).validate_python(dict(data))
        if not machine.finished and all(row.state != machine.status for row in cls.transitions):
            raise ValueError(f"The snapshot's status {machine.status!r} is no state of {cls.__name__}.")
        return machine


def elapsed_ms(machine: Machine, now: float) -> float:
    end = now if machine.finished_at is None else machine.finished_at
    return 0.0 if machine.started_at is None else max(0.0, round((end - machine.started_at) * 1000, 3))


def _end_of(question: str, turns: Sequence[ChatMessage]) -> tuple[int, int] | None:
    spoken = [turn for turn in turns if turn.role != "system"]
    if not spoken or spoken[0].role != "user" or not question.strip():
        return None
    start = spoken[0].content.find(question, 0, len(question) + 200)
    return None if start < 0 else (len(spoken), start + len(question))


def _format_of(snapshot: Mapping[str, Any]) -> int:
    """Format 2 adds the setting. A release that would drop it in silence refuses that number."""
    return 2 if "_setting" in snapshot else 1


def _matches(message: object, expected: type) -> bool:
    # A plain LLMResult stands for any of its kinds, since a restored call no longer knows its own.
    is_plain = type(message) in (LLMResult, NestedResult)
    return isinstance(message, expected) or (is_plain and issubclass(expected, LLMResult))


def _without(call_ids: tuple[str, ...], call_id: str) -> tuple[str, ...]:
    at = call_ids.index(call_id)
    return call_ids[:at] + call_ids[at + 1 :] if at else call_ids[1:]


def adapter(kind: type) -> Any:
    """The pydantic adapter that turns values of this type into JSON and back."""
    from pydantic import TypeAdapter

    if kind not in _adapters:
        _adapters[kind] = TypeAdapter(kind)
    return _adapters[kind]
