"""A stored run as a page."""

import re
from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import asdict
from difflib import SequenceMatcher
from typing import Any

from trm_runtime import (
    ConsistencyMachine,
    CoTMachine,
    Machine,
    ReActMachine,
    Signal,
    SQLiteStore,
    ToTMachine,
    TRMMachine,
)
from trm_runtime.reports.page import render
from trm_runtime.signals import Error, Start, Vote

_MOST_PIECES = 4000  # comparing takes quadratic time
_ALIKE = 0.4  # below this, marked changes hide more than they show


def run_page(store: SQLiteStore, request_id: str) -> str:
    run, snapshot, signals = store.run(request_id), store.snapshot(request_id), store.signals(request_id)
    machine = _restore(snapshot)
    # A run that died left no result.
    result = run.result or asdict(machine.outcome()) | {"usage": machine.usage.to_map()}
    return render(
        "run.html",
        run=run,
        result=result,
        machine=machine,
        phases=_phases(signals),
        drafts=_drafts(machine) if isinstance(machine, TRMMachine) else [],
        tree=_tree(machine) if isinstance(machine, ToTMachine) else [],
        history=snapshot.get("_setting", {}).get("history", []),
        images=snapshot.get("_setting", {}).get("images", []),
        votes=_votes(signals),
        calls=_calls(signals, request_id),
    )


def _restore(snapshot: dict[str, Any]) -> Machine:
    for kind in (TRMMachine, ToTMachine, CoTMachine, ReActMachine, ConsistencyMachine):
        with suppress(ValueError):
            return kind.from_map(snapshot)
    # A user's own class is not at hand, but it has the fields that every machine has.
    return Machine.from_map(snapshot | {"kind": Machine.kind, "status": "completed"})


def _phases(signals: list[Signal]) -> dict[str, Counter[str]]:
    phases: dict[str, Counter[str]] = defaultdict(Counter)
    for signal in signals:
        if signal.type == "llm.response":
            phases[signal.phase].update(calls=1, tokens=signal.usage.total_tokens, ms=signal.duration_ms)
    return phases


def _votes(signals: list[Signal]) -> list[Vote]:
    """Those of the outermost vote."""
    votes = [signal for signal in signals if isinstance(signal, Vote)]
    run = min((vote.parent_call_id or "" for vote in votes), key=len, default="")
    return [vote for vote in votes if (vote.parent_call_id or "") == run]


def _calls(signals: list[Signal], request_id: str) -> list[dict[str, Any]]:
    """Finished calls, and the start and failure of each nested run. A nested run's calls stay together."""
    rows: list[dict[str, Any]] = []
    for order, signal in enumerate(signals):
        run = (signal.parent_call_id or "").removeprefix(request_id)
        if signal.type in ("llm.response", "tool.result") or (run and isinstance(signal, Start | Error)):
            path = tuple(run.split(":")[1:])
            rows.append(signal.to_map() | {"path": path, "depth": len(path), "order": order})
    began: dict[tuple[str, ...], int] = {}
    for row in rows:
        began.setdefault(row["path"], row["order"])
    return sorted(
        rows, key=lambda row: [*(began.get(row["path"][: n + 1], 0) for n in range(row["depth"])), row["order"]]
    )


def _drafts(machine: TRMMachine) -> list[dict[str, Any]]:
    """Every draft, the last of which may have had no score yet."""
    answers, attempts = machine.answer_history, machine.attempts
    best = next((index for index, attempt in enumerate(attempts) if attempt is machine.best_attempt), None)
    return [
        {
            "answer": answer,
            "attempt": attempts[index] if index < len(attempts) else None,
            "changes": changes(answers[index - 1], answer) if index else None,
            "best": index == best,
        }
        for index, answer in enumerate(answers)
    ]


def changes(old: str, new: str) -> list[tuple[str, str]] | None:
    """Pieces marked `same`, `removed` or `added`; `None` for a text that is long or was written afresh."""
    for pattern in (r"\w+\s*|\W\s*", r".+\n*|\n+"):
        before, after = re.findall(pattern, old), re.findall(pattern, new)
        if len(before) + len(after) <= _MOST_PIECES:
            break
    else:
        return None
    matcher = SequenceMatcher(None, before, after, autojunk=len(after) > _MOST_PIECES / 8)
    if matcher.ratio() < _ALIKE and len(before) + len(after) > 20:
        return None
    pieces = []
    for action, start, end, new_start, new_end in matcher.get_opcodes():
        if action != "equal":
            pieces.append(("removed", "".join(before[start:end])))
        pieces.append(("same" if action == "equal" else "added", "".join(after[new_start:new_end])))
    return [(mark, text) for mark, text in pieces if text]


def _tree(machine: ToTMachine) -> list[dict[str, Any]]:
    """The thoughts below the root, depth first."""
    leaf = machine.find_best_leaf()
    path = machine.trace_path(leaf.id) if leaf else []
    waiting, rows = list(machine.nodes)[:1], []
    while waiting:
        node = machine.nodes[waiting.pop()]
        waiting += reversed(node.children)
        rows.append({"node": node, "chosen": node.id in path})
    return rows[1:]
