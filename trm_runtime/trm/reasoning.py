"""The prompts that ask for an answer, an analysis and an improvement.

Each opens with the same system message and the task, so that a server which caches prompts reads those only once.
"""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

from trm_runtime.core.chat import ChatMessage
from trm_runtime.trm.act import Attempt

# Shown a short draft, a model tends to copy it, fault and all. A long draft holds work worth keeping.
_SHORT_DRAFT = 600
_SHORT_FAULT = 300
_EXACTLY = "Follow the instructions exactly."
_UNATTENDED = "Answer without asking for details."  # nobody is there to give them
# A call that offers tools has no schema enforced, and there a small model echoes it.
_FINAL_JSON = "Your final answer must be JSON only: the values, not the schema. They must match"
_REVISE = "Write the whole answer again, with no remarks. Keep what is right, and fix every point of this feedback:"


class Prompt(NamedTuple):
    turns: tuple[ChatMessage, ...]
    hint: str | None = None  # ends the system message
    temperature: float | None = None


def system_prompt(instructions: str | None, *, checked: bool, unattended: bool, hint: str | None = None) -> str:
    standing = (instructions, _EXACTLY) if checked else (instructions or _UNATTENDED * unattended,)
    return " ".join(filter(None, ("\n\n".join(filter(None, standing)), hint)))


def sections(task: str, **parts: str | None) -> str:
    """The task as the first call had it, and then each text whole, between tags of its name."""
    return "\n\n".join([task, *(f"<{name}>\n{text}\n</{name}>" for name, text in parts.items() if text)])


def shown(task: str, attempt: Attempt, **more: str | None) -> str:
    """An answer as a judge gets it, with what its tools returned."""
    calls = {call.id: f"{call.name}({call.arguments})" for turn in attempt.tool_turns for call in turn.tool_calls}
    results = (
        f"{calls.get(t.tool_call_id or '')} returned: {t.content}" for t in attempt.tool_turns if t.role == "tool"
    )
    return sections(task, tool_results="\n".join(results), answer=attempt.answer, **more)


def task_prompt(question: str, criteria: str | None, schema: dict[str, Any] | None, has_writer: bool = False) -> str:
    parts = [question]
    if criteria:
        parts.append(f"The answer must meet these criteria:\n{criteria}")
    if schema is not None:
        lead = _FINAL_JSON if has_writer else "Reply with JSON only, matching"
        parts.append(f"{lead} this JSON Schema:\n{json.dumps(schema, ensure_ascii=False)}")
        if has_writer:  # after a schema, a small model skips its tools and makes the values up
            parts.append("If a tool can give you facts that you lack, call it first.")
    return "\n\n".join(parts)


def analysis_prompt(task: str, attempt: Attempt, trace: Sequence[str]) -> str:
    return (
        shown(task, attempt, notes_so_far="\n".join(trace))
        + "\n\nAnalyse this answer in a few sentences. Check its facts and its logic against the question at the top,"
        " and say what is wrong or missing. Do not rewrite it."
    )


def first_prompt(task: str, checked: bool) -> Prompt:
    # A check lets a miss be tried again, so the first try is the model's likeliest answer.
    return Prompt(_asking(task), temperature=0.0 if checked else None)


def improvement_prompt(task: str, attempts: Sequence[Attempt], analysis: str | None, given: str | None) -> Prompt:
    """`given` is the user's own draft. It may be the only copy of what the question is about, so it is never hidden."""
    latest = attempts[-1]
    faults = "\n".join(latest.faults)
    if not starts_afresh(attempts):
        return Prompt(_revising(task, latest.tool_turns, latest.answer, analysis, faults or latest.review))
    hint, temperature = f"Avoid this fault of an earlier answer: {faults}", 1.0 if latest.repeated else 0.7
    if given is not None:
        own = "\n".join(attempts[0].faults) or attempts[0].review
        return Prompt(
            _revising(task, latest.tool_turns, given, own, None if faults == own else hint), None, temperature
        )
    if latest.tool_turns:  # they are kept, and some servers want an answer between a result and a question
        draft = "(No answer yet.)" if latest.incomplete else latest.answer
        return Prompt(_revising(task, latest.tool_turns, draft, faults), None, temperature)
    # After the question, a small model takes a fault for the task. A tool's long output is no system prompt, though.
    if len(faults) <= _SHORT_FAULT:
        return Prompt(_asking(task), hint, temperature)
    return Prompt(_asking(f"{task}\n\n{hint}"), None, temperature)


def _asking(text: str) -> tuple[ChatMessage, ...]:
    return (ChatMessage("user", text),)


def _revising(
    task: str, tool_turns: Sequence[ChatMessage], draft: str, *feedback: str | None
) -> tuple[ChatMessage, ...]:
    """The draft is the model's own turn. Between tags, a small model skips the feedback and echoes the tags."""
    request = "\n".join([_REVISE, *filter(None, feedback)])
    return ChatMessage("user", task), *tool_turns, ChatMessage("assistant", draft), ChatMessage("user", request)


def starts_afresh(attempts: Sequence[Attempt]) -> bool:
    """Whether to hide the draft: it is unfinished, or short and earned nothing, or a revision left the same fault."""
    latest = attempts[-1]
    stuck = latest.repeated or (len(attempts) > 1 and attempts[-2].faults == latest.faults)
    worthless = len(latest.answer) < _SHORT_DRAFT and not latest.score
    return latest.failed and (stuck or worthless or latest.incomplete is not None)
