"""A stored run as a page."""

from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import asdict
from typing import Any

from trm_runtime import (
    ConsistencyMachine,
    CoTMachine,
    Machine,
    ReActMachine,
    Signal,
    SQLiteStore,
    StoredRun,
    ToTMachine,
    TRMMachine,
)
from trm_runtime.reports.drafts import shown
from trm_runtime.reports.page import render
from trm_runtime.signals import Error, Start, Vote


def run_page(store: SQLiteStore, request_id: str, **site: Any) -> str:
    return page_of(store.run(request_id), _restore(store.snapshot(request_id)), store.signals(request_id), **site)


def page_of(run: StoredRun, machine: Machine, signals: list[Signal], **site: Any) -> str:
    """`site` is what a server adds: its `root`, whether the run `is_live`, what it is `writing`, and `approvals`."""
    return render(
        "run.html",
        **{"is_live": False, "writing": [], "approvals": [], **site},
        run=run,
        result=run.result or asdict(machine.outcome()) | {"usage": machine.usage.to_map()},  # one that died has none
        machine=machine,
        phases=_phases(signals),
        drafts=_drafts(machine) if isinstance(machine, TRMMachine) else [],
        tree=_tree(machine) if isinstance(machine, ToTMachine) else [],
        history=machine._setting.history,
        images=machine._setting.images,
        votes=_votes(signals),
        calls=_calls(signals, run.request_id),
        shown=shown,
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
            "earlier": answers[index - 1] if index else None,
            "best": index == best,
        }
        for index, answer in enumerate(answers)
    ]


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
