"""Users' checks, as functions that the machine can call."""

import inspect
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace
from typing import Any

from trm_runtime.core.functions import call_function, in_thread, name_of, plain_number
from trm_runtime.core.options import is_number, require_arguments, require_number, require_type
from trm_runtime.tools.context import Context, context_parameter, current_context
from trm_runtime.trm.output import OutputType


@dataclass(frozen=True)
class Verdict:
    """A check's score from 0 to 1 (or a `bool`), and what the improver should know if it fails."""

    score: float
    feedback: str = ""

    def __post_init__(self) -> None:
        score = plain_number(self.score)
        object.__setattr__(self, "score", float(score) if isinstance(score, bool) else score)
        require_number("A verdict's score", self.score, 0, 1)
        require_type("A verdict's feedback", self.feedback, str)


_Judgement = bool | float | Verdict | Awaitable[bool | float | Verdict]
Check = (
    Callable[[str, str], _Judgement]
    | Callable[[str, str, Context[Any]], _Judgement]
    | Callable[[Context[Any], str, str], _Judgement]
)


def check_function(
    check: Callable[..., Any], output_type: OutputType | None
) -> Callable[..., Awaitable[dict[str, Any]]]:
    wanted = context_parameter(check)
    place = list(inspect.signature(check).parameters).index(wanted.name) if wanted else 0

    def given(question: str, answer: str, context: object) -> tuple[list[Any], dict[str, Any]]:
        arguments: list[Any] = [question, answer]
        if wanted and (wanted.kind is wanted.KEYWORD_ONLY or place > len(arguments)):
            return arguments, {wanted.name: context}
        return [*arguments[:place], context, *arguments[place:]] if wanted else arguments, {}

    positional, named = given("question", "answer", "context")
    require_arguments(f"The check {name_of(check)}", check, *positional, **named)

    async def run(question: str, answer: str) -> dict[str, Any]:
        context = None
        if wanted:
            output = await in_thread(output_type.value, answer) if output_type else answer
            context = replace(current_context(), output=output)
        positional, named = given(question, answer, context)
        verdict = plain_number(await call_function(check, *positional, **named))
        if isinstance(verdict, bool) or is_number(verdict):
            verdict = Verdict(verdict)
        if not isinstance(verdict, Verdict):
            raise TypeError(f"a check must return a bool, a score from 0 to 1 or a Verdict, not {verdict!r:.80}")
        return {"score": verdict.score, "feedback": verdict.feedback.encode(errors="replace").decode()}

    return run
