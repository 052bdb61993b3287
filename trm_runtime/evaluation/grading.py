"""Grading every draft of a run, once the run is over."""

import asyncio
import inspect
from collections.abc import Awaitable, Callable
from typing import Any

from trm_runtime import RequestHandle, Result, TRMMachine, Verdict
from trm_runtime.evaluation.figures import Draft
from trm_runtime.reading.comparison import matches
from trm_runtime.tables.output import Record
from trm_runtime.tables.rows import Row

GRADES = ("correct", "first_answer", "first_correct", "first_tokens", "drafts")
IsRight = Callable[[Row, str], Awaitable[bool]]


async def is_expected(row: Row, answer: str) -> bool:
    return matches(answer, row.expected or "")


async def users_grade(grade: Callable[[Any, str], object], row: object, answer: str) -> bool:
    is_async = inspect.iscoroutinefunction(grade)
    value = grade(row, answer) if is_async else await asyncio.to_thread(grade, row, answer)
    value = await value if inspect.isawaitable(value) else value
    value = value.score if isinstance(value, Verdict) else value
    if value not in (True, False):
        raise TypeError(f"grade must return True or False, not {value!r:.80}")
    return bool(value)


async def grade_run(is_right: IsRight, row: Row, handle: RequestHandle[Any], result: Result[Any]) -> Record:
    machine = result.state
    attempts = machine.attempts if isinstance(machine, TRMMachine) else ()
    answers = [attempt.answer for attempt in attempts] or [result.answer]
    right = {answer: await is_right(row, answer) for answer in dict.fromkeys([*answers, result.answer])}
    spent, first_tokens, drafts = 0, 0, list[Draft]()
    async for signal in handle.events():
        if signal.type == "llm.response":
            spent += signal.usage.total_tokens
            if not drafts and (signal.parent_call_id or signal.phase != "supervising"):
                first_tokens += signal.usage.total_tokens
        elif signal.type == "trm.step" and not signal.parent_call_id and attempts and signal.step == len(drafts) + 1:
            so_far = TRMMachine(attempts=attempts[: signal.step])
            latest = so_far.attempts[-1]
            score = None if latest.repeated else latest.score  # a repeat was not scored again
            drafts.append(Draft(score, right[latest.answer], right[so_far.best_attempt.answer], spent))
    return {
        "correct": right[result.answer],
        "first_answer": answers[0],
        "first_correct": right[answers[0]],
        "first_tokens": first_tokens if attempts else result.usage.total_tokens,
        "drafts": [draft._asdict() for draft in drafts],
    }
