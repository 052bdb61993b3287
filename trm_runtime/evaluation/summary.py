"""`Evaluation`: graded rows, with their figures and their page."""

import html
import os
from dataclasses import dataclass, field, fields
from typing import Any

from trm_runtime import InvalidRequest, Usage
from trm_runtime.evaluation.figures import Draft, Figures, Graded, add_up
from trm_runtime.evaluation.pairing import Comparison, pair_up, read_evaluation
from trm_runtime.reports.page import render
from trm_runtime.tables.output import Record, stored_value

_ROWS_SHOWN = 100  # of each kind, in a report


@dataclass(frozen=True, repr=False)
class Evaluation(Figures):
    """Every figure of `trm eval`. `rows` are in the input's order, and a failed one has its cause in `error`."""

    rows: list[dict[str, Any]] = field(default_factory=list)
    _name: str | None = None
    _places: list[str] = field(default_factory=list)
    _comparison: Comparison | None = None

    @property
    def first_accuracy(self) -> float | None:
        """From 0 to 1, or `None` if every row failed."""
        return self.first_right / self.graded if self.graded else None

    @property
    def final_accuracy(self) -> float | None:
        return self.final_right / self.graded if self.graded else None

    def against(self, earlier: "Evaluation | str | os.PathLike[str]") -> Comparison:
        """Compare with an evaluation of the same rows, or with the file that `trm eval --out` wrote."""
        return pair_up(
            earlier.rows if isinstance(earlier, Evaluation) else read_evaluation(earlier), self.rows, self._places
        )

    def to_map(self) -> dict[str, Any]:
        """The figures, as `trm eval --json` prints them."""
        figures = {each.name: getattr(self, each.name) for each in fields(Figures)}
        return figures | ({"against": self._comparison.to_map()} if self._comparison else {})

    def to_html(self) -> str:
        """A whole page, with no script and no network request."""
        examples: dict[str, list[Record]] = {"gained": [], "lost": [], "wrong": [], "failed": []}
        for place, row in zip(self._places, self.rows, strict=True):
            first, final = (bool(stored_value(row.get(name))) for name in ("first_correct", "correct"))
            kind = "failed" if row["error"] else (("wrong", "gained"), ("lost", ""))[first][final]
            if kind and len(examples[kind]) < _ROWS_SHOWN:
                examples[kind].append(row | {"place": place, "model_graded": stored_value(row.get("model_graded"))})
        return render("evaluation.html", figures=self, examples=examples, name=self._name, against=self._comparison)

    def __repr__(self) -> str:
        against = ["", repr(self._comparison)] if self._comparison else []
        return "\n".join([*(f"{label + ':':17}{text}" for label, text in self._lines()), self.verdict, *against])

    def _repr_html_(self) -> str:
        # In a frame of its own, so that the page's styles stay out of the notebook.
        page = html.escape(self.to_html())
        return f'<iframe sandbox title="Evaluation" style="width:100%;height:46em;border:0" srcdoc="{page}"></iframe>'


def summarise(records: list[Record], places: list[str], name: str | None = None) -> Evaluation:
    """`places` say where each row came from, such as "Line 3"."""
    graded, total = [], Usage()
    for place, record in zip(places, records, strict=True):
        usage = record.get("usage") or record
        try:
            spent = int(usage.get("total_tokens") or 0)
            total += Usage(spent, 0, int(usage.get("calls") or 0), cost=stored_value(usage.get("cost")))
            if not record["error"]:
                first, final, accepted = (
                    bool(stored_value(record[n])) for n in ("first_correct", "correct", "accepted")
                )
                drafts = [Draft(**draft) for draft in stored_value(record["drafts"])]
                score, by_model, judged = (stored_value(record[n]) for n in ("score", "model_graded", "judge_tokens"))
                more = score, record["score_source"], bool(by_model), judged or 0
                graded.append(Graded(first, final, accepted, int(record["first_tokens"]), spent, drafts, *more))
        except (ValueError, TypeError):
            raise InvalidRequest(f"The output's grades for {place.lower()} are damaged. Delete that row.") from None
    figures = vars(
        add_up(graded, failed=len(records) - len(graded), calls=total.calls, tokens=total.total_tokens, cost=total.cost)
    )
    if not graded:
        figures = figures | {"verdict": f"Every row failed, so there is nothing to grade. {records[0]['error']}"}
    return Evaluation(**figures, rows=records, _name=name, _places=places)
