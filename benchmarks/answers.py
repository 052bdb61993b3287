"""The grader and the vote, on real replies: python benchmarks/answers.py DATA_FOLDER. Exits 1 if a target is missed."""

import json
import sys
from pathlib import Path
from statistics import fmean

from trm_runtime import AgentServer, SelfConsistency
from trm_runtime.evaluation.figures import area_under_curve
from trm_runtime.reading.comparison import matches
from trm_runtime.testing import ScriptedModel

# The least share of right replies that pass, and the most of wrong ones.
GRADES = {"grades_gsm8k": (0.99, 0.01), "grades_trivia": (0.80, 0.05)}
# The published accuracy of a majority of all samples, and the samples that Adaptive-Consistency draws at 0.95.
VOTES = {"votes_choice": (0.79, 7.2), "votes_math": (0.61, 11.2)}


def grades(rows, least_right, most_wrong):
    passed = {True: [], False: []}
    for row in rows:
        passed[row["correct"]].append(matches(row["reply"], row["expected"], row["question"]))
    right, wrong = fmean(passed[True]), fmean(passed[False])
    return (
        f"{right:.1%} of right replies pass, and {wrong:.1%} of wrong ones",
        right >= least_right and wrong <= most_wrong,
    )


def votes(rows, majority, adaptive_samples):
    scores, drawn = {True: [], False: []}, []
    for row in rows:
        with AgentServer(SelfConsistency(len(row["samples"])), model=ScriptedModel(row["samples"])) as agent:
            result = agent.reason_sync(row["question"])
        scores[matches(result.answer, row["expected"], row["question"])].append(result.score or 0)
        drawn.append(result.usage.calls)
    accuracy, samples, auc = len(scores[True]) / len(rows), fmean(drawn), area_under_curve(scores[True], scores[False])
    line = (
        f"{accuracy:.1%} right (a majority of all: {majority:.0%}), on {samples:.1f} samples "
        f"({samples / adaptive_samples:.2f} of Adaptive-Consistency's), AUROC {auc:.2f}"
    )
    return line, accuracy >= majority - 0.015 - 1e-9 and samples <= 0.85 * adaptive_samples and auc >= 0.72


def main(folder):
    all_met = True
    for measure, sets in ((grades, GRADES), (votes, VOTES)):
        for name, targets in sets.items():
            with (Path(folder) / f"{name}.jsonl").open(encoding="utf-8") as lines:
                line, is_met = measure(list(map(json.loads, lines)), *targets)
            print(f"{name}: {line}{'' if is_met else '. MISSED'}")
            all_met &= is_met
    return 0 if all_met else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]) if len(sys.argv) == 2 else __doc__)
