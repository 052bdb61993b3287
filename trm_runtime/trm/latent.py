"""The loop's memory from one phase to the next."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from trm_runtime.reading.scores import parse_score

TRACE_LENGTH = 10
_ENTRY_LENGTH = 160


@dataclass(frozen=True)
class LatentState:
    question_context: str = ""
    answer_context: str | None = None
    reasoning_trace: tuple[str, ...] = ()
    confidence_score: float | None = None
    step_count: int = 0


def initialize_latent_state(question: str, answer: str | None = None) -> LatentState:
    return LatentState(question, answer)


def update_latent_state(state: LatentState, phase: str, content: str) -> LatentState:
    """Note a phase in the trace. `improving` also sets the answer in context, and `supervising` the confidence."""
    state = with_note(state, phase, content)
    if phase == "improving":
        return replace(state, answer_context=content)
    return replace(state, confidence_score=parse_score(content)) if phase == "supervising" else state


def with_note(state: LatentState, phase: str, content: str) -> LatentState:
    note = " ".join(content.split(maxsplit=_ENTRY_LENGTH)[:_ENTRY_LENGTH])
    if len(note) > _ENTRY_LENGTH:
        note = note[:_ENTRY_LENGTH] + "…"
    return replace(
        state,
        reasoning_trace=merge_reasoning_trace(state.reasoning_trace, f"[{phase}] {note}"),
        step_count=state.step_count + 1,
    )


def extract_confidence(state: LatentState) -> float | None:
    """The latest score, or `None` before the first."""
    return state.confidence_score


def merge_reasoning_trace(trace: Sequence[str], entry: str) -> tuple[str, ...]:
    return (*trace, entry)[-TRACE_LENGTH:]
