"""Grading every draft of a run, once the run is over."""

import asyncio
import inspect
from collections.abc import Awaitable, Callable
from itertools import takewhile
from typing import Any

from trm_runtime import ConsistencyMachine, Machine, RequestHandle, Result, Signal, TRMMachine, Verdict
from trm_runtime.evaluation.figures import Draft
from trm_runtime.reading.comparison import matches
from trm_runtime.signals import Response, Vote
from trm_runtime.tables.output import Record
from trm_runtime.tables.rows import Row

GRADES = ("correct", "first_answer", "first_correct", "first_tokens", "drafts", "model_graded", "judge_tokens")
IsRight = Callable[[Row, str], Awaitable[bool]]


async def is_expected(row: Row, answer: str) -> bool:
    return matches(answer, row.accepted, row.question)


async def users_grade(grade: Callable[[Any, str], object], row: object, answer: str) -> bool:
    is_async = inspect.iscoroutinefunction(grade)
    value = grade(row, answer) if is_async else await asyncio.to_thread(grade, row, answer)
    value = await value if inspect.isawaitable(value) else value
    value = value.score if isinstance(value, Verdict) else value
    if value not in (True, False):
        raise TypeError(f"grade must return True or False, not {value!r:.80}")
    return bool(value)


async def grade_run(is_right: IsRight, row: Row, handle: RequestHandle[Any], result: Result[Any]) -> Record:
    machine, signals = result.state, [signal async for signal in handle.events()]
    attempts = machine.attempts if isinstance(machine, TRMMachine) else ()
    answers = [attempt.answer for attempt in attempts] or [result.answer]
    first = _first_sample(machine, signals) or _first_draft(signals, answers[0])
    right = {answer: await is_right(row, answer) for answer in dict.fromkeys([first[0], *answers, result.answer])}
    spent, drafts = 0, list[Draft]()
    for signal in signals:
        if signal.type == "llm.response":
            spent += signal.usage.total_tokens
        elif signal.type == "trm.step" and not signal.parent_call_id and attempts and signal.step == len(drafts) + 1:
            so_far = TRMMachine(attempts=attempts[: signal.step])
            latest = so_far.attempts[-1]
            score = None if latest.repeated else latest.score  # a repeat was not scored again
            drafts.append(Draft(score, right[latest.answer], right[so_far.best_attempt.answer], spent))
    if isinstance(machine, ConsistencyMachine):
        drafts.append(Draft(result.score, right[result.answer], right[result.answer], spent))
    return {
        "correct": right[result.answer],
        "first_answer": first[0],
        "first_correct": right[first[0]],
        "first_tokens": first[1] if drafts else result.usage.total_tokens,
        "drafts": [draft._asdict() for draft in drafts],
        "model_graded": False,
    }


def _first_sample(machine: Machine, signals: list[Signal]) -> tuple[str, int] | None:
    """Of a vote. It is drawn alone, so every reply before the first count is part of it."""
    is_voted = isinstance(machine, ConsistencyMachine) or (isinstance(machine, TRMMachine) and machine.votes)
    if not is_voted or not any(isinstance(each, Vote) for each in signals):
        return None
    replies = [each for each in takewhile(lambda s: not isinstance(s, Vote), signals) if isinstance(each, Response)]
    texts = [each.text for each in replies if each.is_answer]
    return texts[-1] if texts else "", sum(each.usage.total_tokens for each in replies)


def _first_draft(signals: list[Signal], answer: str) -> tuple[str, int]:
    before = takewhile(lambda each: each.type != "trm.step" or each.parent_call_id, signals)
    replies = (each for each in before if isinstance(each, Response))
    return answer, sum(
        each.usage.total_tokens for each in replies if each.parent_call_id or each.phase != "supervising"
    )
