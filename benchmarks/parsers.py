"""The accuracy of the readers of scores and conclusions, on real replies.

Usage: python benchmarks/parsers.py DATA_FOLDER. Exits 1 if an accuracy target is missed.
"""

import argparse
import json
import math
import sys
from collections import Counter, defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

from trm_runtime.cot import extract_steps_and_conclusion
from trm_runtime.trm import parse_score

MIN_RIGHT = 0.97
MAX_WRONG_SCORES = 0.005
MAX_CONCLUSION = 300


def grade_score(row: dict[str, Any]) -> str:
    score = parse_score(row["text"], row["scale"])
    if score is None:
        return "right" if row["score"] is None else "unread"
    return "right" if row["score"] is not None and math.isclose(score, row["score"] / row["scale"]) else "wrong"


def grade_conclusion(row: dict[str, Any]) -> str:
    _, conclusion = extract_steps_and_conclusion(row["text"])
    if conclusion is None:
        return "unread"
    return "right" if row["answer"] in conclusion and len(conclusion) <= MAX_CONCLUSION else "wrong"


def report_accuracy(path: Path, grade: Callable[[dict[str, Any]], str]) -> Counter[str]:
    """Print the outcomes by source, and return their totals."""
    sources: defaultdict[str, Counter[str]] = defaultdict(Counter)
    with path.open(encoding="utf-8") as lines:
        for row in map(json.loads, lines):
            sources[row["source"]][grade(row)] += 1
    total = sum(sources.values(), Counter[str]())
    print(f"{path.name:<22}{'rows':>6}{'right':>8}{'wrong':>8}{'unread':>8}")
    for source, counts in [*sources.items(), ("all", total)]:
        shares = "".join(f"{counts[outcome] / counts.total():>8.1%}" for outcome in ("right", "wrong", "unread"))
        print(f"  {source:<20}{counts.total():>6}{shares}")
    return total


def main() -> int:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("data_folder", type=Path, help="holds judge_replies.jsonl and cot_replies.jsonl")
    folder = arguments.parse_args().data_folder
    scores = report_accuracy(folder / "judge_replies.jsonl", grade_score)
    chains = report_accuracy(folder / "cot_replies.jsonl", grade_conclusion)
    too_few_right = any(counts["right"] < MIN_RIGHT * counts.total() for counts in (scores, chains))
    if too_few_right or scores["wrong"] > MAX_WRONG_SCORES * scores.total():
        print(f"Missed: {MIN_RIGHT:.0%} must be right, and at most {MAX_WRONG_SCORES:.1%} of scores wrong.")
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
