"""A request's page from its handle. While it runs, its drafts are read off its signals."""

import time
from dataclasses import asdict, replace
from typing import Any

from trm_runtime import AgentError, Machine, RequestHandle, Result, Signal, StoredRun, Strategy, TRMMachine, Usage
from trm_runtime.reports.run import page_of
from trm_runtime.signals import Complete, Delta, Query, Response, Retry, Step, ToolResult
from trm_runtime.trm import Attempt


def live_page(
    handle: RequestHandle[Any],
    result: Result[Any] | None,
    error: AgentError | None,
    *,
    question: str,
    created_at: float,
    strategy: Strategy[Any] | None,
    **site: Any,
) -> str:
    signals = handle._so_far()
    query = next((each for each in signals if isinstance(each, Query)), None)
    machine = result.state if result else _machine_so_far(signals, strategy)
    run = StoredRun(
        request_id=handle.id,
        strategy=query.type.rpartition(".")[0] if query else "",
        status="running" if site["is_live"] and handle.status != "queued" else handle.status,
        question=query.question if query else question,
        created_at=created_at,
        updated_at=time.time(),
        result=result.to_map()
        if result
        else asdict(machine.outcome()) | {"accepted": None, "usage": machine.usage.to_map()},
        error=str(error) if error and handle.status != "cancelled" else None,
    )
    writing = _writing(signals) if site["is_live"] else []
    return page_of(run, machine, signals, writing=writing, approvals=handle.pending_approvals, **site)


def _machine_so_far(signals: list[Signal], strategy: Strategy[Any] | None) -> Machine:
    attempts, latest, usage = [], Attempt(""), Usage()
    for signal in signals:
        usage += signal.usage if isinstance(signal, Response) else Usage()
        match signal:
            case Response(is_answer=True, parent_call_id=None):
                latest = Attempt(signal.text)
            case Complete() if signal.parent_call_id and signal.parent_call_id.rpartition(":")[0] == signal.request_id:
                latest = Attempt(signal.answer)
            case Response(phase="supervising", parent_call_id=None):
                latest = replace(latest, review=latest.review or signal.text)
            case ToolResult(value={"score": score, "feedback": str(feedback)}, parent_call_id=None) if score < 1:
                latest = replace(latest, faults=(*latest.faults, feedback or f"It failed the check {signal.name}."))
            case Step(parent_call_id=None):
                source: Any = signal.score_source
                attempts.append(
                    replace(latest, score=signal.quality_score, checks_passed=signal.checks_passed, score_source=source)
                )
                latest = Attempt("")
    idle = strategy.machine if strategy and isinstance(strategy.machine, TRMMachine) else TRMMachine()
    answers = (*(each.answer for each in attempts), *filter(None, [latest.answer]))
    if not any(each.type == "trm.start" and not each.parent_call_id for each in signals):
        return Machine(usage=usage)
    return replace(idle, attempts=tuple(attempts), answer_history=answers, usage=usage)


def _writing(signals: list[Signal]) -> list[dict[str, str]]:
    """The calls under way, with their text so far."""
    calls: dict[str, dict[str, str]] = {}
    for signal in signals:
        if isinstance(signal, Delta):
            title = "Writing a draft" if signal.is_answer else signal.phase.capitalize()
            calls.setdefault(signal.call_id, {"title": title, "text": ""})["text"] += signal.text
        elif isinstance(signal, Response | Retry):
            calls.pop(signal.call_id, None)
    return list(calls.values())
