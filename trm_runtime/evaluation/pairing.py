"""Two evaluations of the same rows, pair by pair."""

import logging
import os
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from trm_runtime import InvalidRequest
from trm_runtime.evaluation.figures import paired_interval
from trm_runtime.tables.output import Record, stored_value
from trm_runtime.tables.records import read_records

logger = logging.getLogger("trm_runtime.evaluation")
_CHANGES_SHOWN = 20
Keyed = dict[tuple[str, str, int], Mapping[str, Any]]


@dataclass(frozen=True, repr=False)
class Comparison:
    """Of the rows that both evaluations graded. `changed` are those that only one of them has right."""

    pairs: int
    left_out: int
    earlier_accuracy: float | None
    accuracy: float | None
    difference: float
    interval: tuple[float, float]
    gained: int
    lost: int
    earlier_tokens: int
    tokens: int
    changed: list[dict[str, Any]]
    verdict: str

    def to_map(self) -> dict[str, Any]:
        return dict(vars(self))

    def _lines(self) -> list[tuple[str, str]]:
        low, high = self.interval
        pairs = ("Pairs", f"{self.pairs:,}" + f", and {self.left_out:,} left out that failed" * bool(self.left_out))
        if not self.pairs:
            return [pairs]
        return [
            pairs,
            ("Accuracy", f"{self.earlier_accuracy:.1%} earlier, {self.accuracy:.1%} now"),
            ("Change", f"{self.difference * 100:+.1f} points, 95% interval {low * 100:+.1f} to {high * 100:+.1f}"),
            ("Tokens", f"{self.earlier_tokens:,} earlier, {self.tokens:,} now"),
            ("Rows changed", f"{self.gained:,} now right, {self.lost:,} now wrong"),
        ]

    def __repr__(self) -> str:
        rows = [
            f"  {row['place']}, now {'right' if row['correct'] else 'wrong'}: {' '.join(row['question'].split())!r:.80}"
            for row in self.changed[:_CHANGES_SHOWN]
        ]
        more = [f"  and {len(self.changed) - len(rows):,} more"] * (len(self.changed) > len(rows))
        return "\n".join([*(f"{label + ':':17}{text}" for label, text in self._lines()), *rows, *more, self.verdict])


def read_evaluation(path: str | os.PathLike[str]) -> list[Record]:
    """The rows that `trm eval --out` wrote."""
    name = os.fspath(path)
    records = [cells for _, cells in read_records(name, ["question"], None, None)]
    if not records or not all(each.keys() >= {"question", "correct", "error"} for each in records):
        raise InvalidRequest(f"{name} holds no evaluation's rows. Give a file that `trm eval --out` wrote.")
    if "model_graded" not in records[0]:
        logger.warning(f"{name} was graded by an earlier release, whose rules passed fewer right answers.")
    return records


def require_same_rows(earlier: Iterable[Mapping[str, Any]], rows: Iterable[Mapping[str, Any]]) -> tuple[Keyed, Keyed]:
    theirs, ours = _keyed(earlier), _keyed(rows)
    if odd := theirs.keys() ^ ours.keys():
        raise InvalidRequest(
            f"The earlier evaluation is of other rows: {len(odd):,} question(s) or expected answer(s) are in only one "
            f"of the two, such as {min(odd)[0]!r:.80}."
        )
    return theirs, ours


def pair_up(earlier: list[Record], rows: list[Record], places: list[str]) -> Comparison:
    theirs, ours = require_same_rows(earlier, rows)
    pairs = [(theirs[key], row, place) for (key, row), place in zip(ours.items(), places, strict=True)]
    graded = [pair for pair in pairs if not (pair[0]["error"] or pair[1]["error"])]
    changed = [
        {"place": place, "question": now["question"], "expected": now.get("expected"), "correct": _is_right(now)}
        | {"earlier_answer": then.get("answer"), "answer": now["answer"]}
        for then, now, place in graded
        if _is_right(then) != _is_right(now)
    ]
    count, gained = len(graded), sum(bool(row["correct"]) for row in changed)
    lost, right = len(changed) - gained, sum(_is_right(now) for _, now, _ in graded)
    low, high = paired_interval(gained, lost, count) if count else (-1, 1)
    if low > 0 or high < 0:
        verdict = f"This run is {'more' if low > 0 else 'less'} accurate than the earlier one."
    else:
        verdict = "No difference from the earlier run is shown beyond chance."
    return Comparison(
        pairs=count,
        left_out=len(pairs) - count,
        earlier_accuracy=(right - gained + lost) / count if count else None,
        accuracy=right / count if count else None,
        difference=(gained - lost) / max(count, 1),
        interval=(low, high),
        gained=gained,
        lost=lost,
        earlier_tokens=sum(_tokens(then) for then, _, _ in graded),
        tokens=sum(_tokens(now) for _, now, _ in graded),
        changed=changed,
        verdict=verdict,
    )


def _keyed(rows: Iterable[Mapping[str, Any]]) -> Keyed:
    """By their text, as far as a CSV keeps it, so that the order does not count."""
    seen: Counter[tuple[str, str]] = Counter()
    keyed: Keyed = {}
    for row in rows:
        question, expected = (" ".join(str(row.get(n) or "").lstrip("'").split()) for n in ("question", "expected"))
        seen[question, expected] += 1
        keyed[question, expected, seen[question, expected]] = row
    return keyed


def _is_right(row: Mapping[str, Any]) -> bool:
    try:
        return bool(stored_value(row["correct"]))
    except ValueError:
        raise InvalidRequest(f"The grade of {row['question']!r:.60} is damaged: {row['correct']!r:.20}.") from None


def _tokens(row: Mapping[str, Any]) -> int:
    return int((row.get("usage") or row).get("total_tokens") or 0)
