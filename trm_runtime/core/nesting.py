"""What passes between a run and one nested in it: the child's start, its calls and signals, and its answer."""

from dataclasses import replace

from trm_runtime.core.chat import FailedReply, Reply
from trm_runtime.core.directives import Call, CallLLMStream, ExecTool, Place
from trm_runtime.core.machine import Machine
from trm_runtime.core.messages import NestedResult, Start, ToolResult
from trm_runtime.core.request import require_text
from trm_runtime.core.setting import NO_SETTING, Setting
from trm_runtime.core.signals import Signal

_PAST_MENDING = {"authentication", "quota", "not_found", "no_model", "machine_error", "tool_error", "unknown_price"}
# A model can ask a sub-agent something else, but a writer would be given the same again.
PAST_MENDING_IN_A_WRITER = _PAST_MENDING | {"context_length", "bad_request", "check_error", "hook_error"}


def child_of(parent: Machine, call: Call, idle: Machine) -> tuple[Machine, Start]:
    """Raises `ValueError` if the call holds no question."""
    if isinstance(call, ExecTool):
        if call.arguments.keys() != {"question"}:
            raise ValueError(f"invalid arguments for {call.name}: give one, the question")
        require_text("question", question := call.arguments["question"])
        return replace(idle, request_id=call.call_id, _setting=NO_SETTING), Start(question, call.call_id)
    if not call.messages or (last := call.messages[-1]).role != "user":
        raise ValueError("a strategy can only be asked with messages that end in a user's")
    setting = Setting(
        history=tuple(each for each in call.messages[:-1] if each.role != "system"),
        images=last.images,
        instructions="\n\n".join(each.content for each in call.messages if each.role == "system") or None,
        task=parent._task if call.is_answer and parent._task != last.content else None,
        temperature=call.temperature,
        response_schema=call.response_schema,
    )
    return replace(idle, request_id=call.call_id, _setting=setting), Start(last.content, call.call_id)


def placed(call: Call, outer: Call) -> Call:
    """A child's call, which knows where in the request it stands."""
    path = (*outer._place.path, outer._target or "")
    if isinstance(outer, ExecTool):
        place, step, is_answer = Place(outer.call_id, path), None, False
    else:
        place = Place(outer.call_id, path, (*outer._place.phases, outer.phase))
        step, is_answer = outer.step, outer.is_answer
    if isinstance(call, CallLLMStream):
        return replace(call, _place=place, step=step, is_answer=is_answer and call.is_answer)
    return replace(call, _place=place)


def as_nested(signal: Signal, request_id: str, parent_call_id: str) -> Signal:
    return Signal._from_fields(vars(signal) | {"request_id": request_id, "parent_call_id": parent_call_id})


def fails_the_request(call: Call, child: Machine) -> bool:
    return child.error_type in (_PAST_MENDING if isinstance(call, ExecTool) else PAST_MENDING_IN_A_WRITER)


def answer_of(call: Call, child: Machine) -> NestedResult | ToolResult:
    """The message for the parent of a child that has finished."""
    answer = child.outcome().answer if child.status == "completed" else None
    if isinstance(call, ExecTool):
        return ToolResult(call.call_id, call.name, answer, child.error)
    if answer is None:
        return NestedResult(
            call.call_id, FailedReply(usage=child.usage, finish_reason="error", cause=child.error), child
        )
    return NestedResult(call.call_id, Reply(answer, child.usage), child)
