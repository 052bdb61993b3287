"""Which answer is best, and when to stop."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from trm_runtime.core.chat import IF_USED, ChatMessage
from trm_runtime.core.machine import ScoreSource

_CONVERGENCE_WINDOW = 3
_CONVERGENCE_SPAN = 0.02


@dataclass(frozen=True)
class ACTState:
    threshold: float = 0.9
    current_confidence: float | None = None
    history: tuple[float, ...] = ()


@dataclass(frozen=True)
class Attempt:
    """One step's answer and what its judges said. `incomplete` says why a reply was no whole answer."""

    answer: str
    score: float | None = None
    checks_passed: bool | None = None
    faults: tuple[str, ...] = ()
    review: str | None = None
    issues: tuple[str, ...] = ()
    suggestions: tuple[str, ...] = ()
    output_json: str | None = None
    incomplete: str | None = None
    repeated: bool = False
    tool_turns: tuple[ChatMessage, ...] = field(default=(), metadata=IF_USED)
    score_source: ScoreSource | None = field(default=None, metadata=IF_USED)
    tally: dict[str, int] | None = field(default=None, metadata=IF_USED, hash=False)

    @property
    def failed(self) -> bool:
        return self.checks_passed is False or self.incomplete is not None


def with_score(attempt: Attempt, score: float | None, source: ScoreSource) -> Attempt:
    """The lowest score counts. A check is a floor, so of two equal scores the other judge's is named."""
    if score is None:
        return replace(attempt, score=None, score_source=None)
    is_lower = attempt.score is None or score < attempt.score or (score == attempt.score and source != "checks")
    return replace(attempt, score=score, score_source=source) if is_lower else attempt


def best_attempt(attempts: Sequence[Attempt]) -> Attempt:
    """Whole answers first, then valid ones, then those that pass, then the score. A tie goes to the earlier."""

    def rank(attempt: Attempt) -> tuple[bool, bool, bool, float]:
        score = -1.0 if attempt.score is None else attempt.score
        return attempt.incomplete is None, attempt.output_json is not None, attempt.checks_passed is True, score

    return max(attempts, key=rank)


def reaches(attempt: Attempt, threshold: float) -> bool:
    return not attempt.failed and attempt.score is not None and attempt.score >= threshold


def has_converged(attempts: Sequence[Attempt]) -> bool:
    if attempts[-1].failed:
        return False
    scores = [a.score for a in attempts[-_CONVERGENCE_WINDOW:] if a.score is not None and not a.failed]
    # Rounded, because 0.82 - 0.80 is a hair under 0.02 in floating point.
    level = len(scores) == _CONVERGENCE_WINDOW and round(max(scores) - min(scores), 9) < _CONVERGENCE_SPAN
    return level or attempts[-1].repeated


def earlier_attempt(attempts: Sequence[Attempt], answer: str) -> Attempt | None:
    """The attempt that `answer` repeats. Outer white space counts only where it may be what a check refused."""
    for attempt in attempts:
        same = attempt.answer == answer if attempt.failed else attempt.answer.strip() == answer.strip()
        if same and attempt.incomplete is None:
            return attempt
    return None
