"""ReAct as a pure machine."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count
from typing import Any, Self

from trm_runtime.core.chat import ChatMessage, Reply, ToolCall
from trm_runtime.core.machine import Machine, Outcome, Transition
from trm_runtime.core.messages import LLMResult, Start, ToolResult

# Without the second sentence, a small model calls the same tool until the iterations run out.
_USING_TOOLS = (
    "Use a tool when you need one. Once a tool's result gives you what you need, answer the question in plain text."
)


@dataclass(frozen=True)
class PendingToolCall:
    """A call of the current reply: waiting, then running under `call_id`, then done with its `result`."""

    call: ToolCall
    call_id: str | None = None
    result: str | None = None


@dataclass(frozen=True, kw_only=True)
class ReActMachine(Machine):
    kind = "react"
    phases = ("reasoning",)
    transitions = (
        Transition("idle", Start, "_on_start", ("awaiting_llm",)),
        Transition("awaiting_llm", LLMResult, "_on_reply", ("awaiting_tool", "completed")),
        Transition("awaiting_tool", ToolResult, "_on_tool_result", ("awaiting_llm",)),
    )

    tools: tuple[dict[str, Any], ...] = ()
    max_iterations: int = 10
    tool_timeout: float | None = 15
    max_parallel_tools: int = 4
    instructions: str | None = None

    iteration: int = 0
    conversation: tuple[ChatMessage, ...] = ()
    pending_tool_calls: tuple[PendingToolCall, ...] = ()

    def outcome(self) -> Outcome:
        return Outcome(self.result or "", steps=self.iteration)

    def _tool_turns(self) -> tuple[ChatMessage, ...]:
        """Up to the last result, so that no call is left without one."""
        results = [at for at, turn in enumerate(self.conversation) if turn.role == "tool"]
        return self.conversation[1 : results[-1] + 1] if results else ()

    def _on_start(self, message: Start) -> Self:
        return self._ask_model(ChatMessage("user", message.question))

    def _on_reply(self, message: LLMResult) -> Self:
        reply = message.reply
        if reply.incomplete and not (reply.tool_calls and reply.finish_reason == "length"):
            return self.fail(reply.incomplete, error_type="incomplete_reply")
        checked = list(self._checked_calls(reply))
        calls = tuple(call for call, _ in checked)
        turn = ChatMessage("assistant", reply.text, calls, provider_data=reply.provider_data)
        machine = replace(self, conversation=(*self.conversation, turn))
        if not calls:
            return machine.complete(reply.text, "final_answer")
        if self.iteration >= self.max_iterations:
            error = f"The model still wanted tools after max_iterations ({self.max_iterations})."
            return machine.fail(f"{error} Allow more, in a new request.", "max_iterations")
        pending = tuple(PendingToolCall(call, result=fault and f"Error: {fault}") for call, fault in checked)
        machine = machine.move("awaiting_tool", pending_tool_calls=pending)
        for call, fault in checked:
            if fault:
                machine = machine.emit("tool.result", name=call.name, value=None, error=fault)
        return machine._run_tools()

    def _on_tool_result(self, message: ToolResult) -> Self:
        if message.error is not None:
            text = f"Error: {message.error}"
        else:
            text = message.value if isinstance(message.value, str) else json.dumps(message.value, ensure_ascii=False)
        pending = (replace(p, result=text) if p.call_id == message.call_id else p for p in self.pending_tool_calls)
        return replace(self, pending_tool_calls=tuple(pending))._run_tools()

    def _run_tools(self) -> Self:
        machine, pending = self, list(self.pending_tool_calls)
        for index, each in enumerate(pending):
            waits = each.call_id is None and each.result is None
            if waits and len(machine.pending_functions) < self.max_parallel_tools:
                pending[index] = replace(each, call_id=machine.generate_call_id())
                machine = machine.call(each.call.name, _object_in(each.call.arguments), timeout=self.tool_timeout)
        if machine.pending_functions:
            return replace(machine, pending_tool_calls=tuple(pending))
        return machine._ask_model(*(ChatMessage("tool", p.result or "", tool_call_id=p.call.id) for p in pending))

    def _ask_model(self, *turns: ChatMessage) -> Self:
        conversation = (*self.conversation, *turns)
        machine = self.move(
            "awaiting_llm", conversation=conversation, iteration=self.iteration + 1, pending_tool_calls=()
        )
        system = "\n\n".join(filter(None, (_USING_TOOLS if self.tools else None, self.instructions)))
        return machine.ask(
            conversation, system=system, phase="reasoning", tools=self.tools, step=machine.iteration, is_answer=True
        )

    def _checked_calls(self, reply: Reply) -> Iterator[tuple[ToolCall, str | None]]:
        """Each call as the history can hold it (a unique id, JSON arguments), and why it cannot run."""
        used = {call.id for turn in (*self._setting.history, *self.conversation) for call in turn.tool_calls}
        # Nine letters and digits, which is what the strictest servers accept.
        fresh_ids = (made_up for n in count(1) if (made_up := f"call{n:05}") not in used)
        names = [tool["name"] for tool in self.tools]
        for call in reply.tool_calls:
            unique = call.id if call.id and call.id not in used else next(fresh_ids)
            used.add(unique)
            cut_off = reply.finish_reason == "length" and call is reply.tool_calls[-1]
            arguments = call.arguments.strip() or "{}"
            fault = None
            if _object_in(arguments) is None or (cut_off and arguments == "{}"):  # a placeholder for what never came
                fault, arguments = f"the arguments are cut off or not a valid JSON object: {arguments}", "{}"
            if call.name not in names:
                fault = f"unknown tool {call.name!r}. The tools are: {', '.join(names) or 'none'}."
            yield ToolCall(unique, call.name or "unnamed", arguments), fault


def _object_in(text: str) -> dict[str, Any] | None:
    from pydantic_core import from_json

    try:
        value = from_json(text, allow_inf_nan=False)
    except ValueError:
        return None
    return value if isinstance(value, dict) else None
