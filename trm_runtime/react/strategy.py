"""`ReAct`: the loop's options, and its tools."""

from collections.abc import Callable, Iterable
from typing import Any

from trm_runtime.core.options import require_count, require_functions, require_prompt, require_seconds
from trm_runtime.core.strategy import Strategy
from trm_runtime.react.machine import ReActMachine


class ReAct(Strategy[str]):
    """Let the model call `tools`: plain functions, sync or async, whose signatures and docstrings describe them."""

    def __init__(
        self,
        tools: Iterable[Callable[..., Any]] = (),
        *,
        max_iterations: int = 10,
        tool_timeout: float | None = 15,
        max_parallel_tools: int = 4,
        instructions: str | None = None,
    ) -> None:
        from trm_runtime.tools.function import Tool  # loads pydantic and griffe

        require_count("max_iterations", max_iterations)
        require_seconds("tool_timeout", tool_timeout)
        require_count("max_parallel_tools", max_parallel_tools)
        require_prompt("instructions", instructions)
        described = [Tool(function) for function in require_functions("tools", tools)]
        names = [tool.name for tool in described]
        if repeated := {name for name in names if names.count(name) > 1}:
            raise ValueError(f"Two tools are named {min(repeated)}. Give each its own name.")
        machine = ReActMachine(
            tools=tuple(tool.schema for tool in described),
            max_iterations=max_iterations,
            tool_timeout=tool_timeout,
            max_parallel_tools=max_parallel_tools,
            instructions=instructions,
        )
        super().__init__(machine, {tool.name: tool.run for tool in described})

    def _difference(self, stored: ReActMachine) -> str | None:
        missing = [tool["name"] for tool in stored.tools if tool["name"] not in self.functions]
        return f"the tool {missing[0]}" if missing and not stored.finished else None
