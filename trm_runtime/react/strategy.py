"""`ReAct`: the loop's options, and its tools."""

from collections.abc import Callable, Iterable
from typing import Any

from trm_runtime.core.options import require_count, require_prompt, require_seconds
from trm_runtime.core.strategy import Strategy
from trm_runtime.react.machine import ReActMachine
from trm_runtime.tools.tool import Tool


class ReAct(Strategy[str]):
    """Let the model call `tools`: plain functions, sync or async, whose signatures and docstrings describe them."""

    def __init__(
        self,
        tools: Iterable[Callable[..., Any] | Tool] = (),
        *,
        max_iterations: int = 10,
        tool_timeout: float | None = 15,
        max_parallel_tools: int = 4,
        instructions: str | None = None,
    ) -> None:
        require_count("max_iterations", max_iterations)
        require_seconds("tool_timeout", tool_timeout)
        require_count("max_parallel_tools", max_parallel_tools)
        require_prompt("instructions", instructions)
        given = list(tools) if isinstance(tools, Iterable) else None
        if given is None or not all(isinstance(each, Tool) or callable(each) for each in given):
            raise ValueError(
                "tools must be a list of functions or Tools. A strategy goes in as Tool(strategy, name=...)."
            )
        described = [each if isinstance(each, Tool) else Tool(each) for each in given]
        names = [tool.name for tool in described]
        if repeated := {name for name in names if names.count(name) > 1}:
            raise ValueError(f"Two tools are named {min(repeated)}. Give each its own name.")
        machine = ReActMachine(
            tools=tuple(tool._schema for tool in described),
            max_iterations=max_iterations,
            tool_timeout=tool_timeout,
            max_parallel_tools=max_parallel_tools,
            instructions=instructions,
        )
        functions = {tool.name: tool._target for tool in described if not isinstance(tool._target, Strategy)}
        sub_agents = {tool.name: tool._target for tool in described if isinstance(tool._target, Strategy)}
        super().__init__(machine, functions, strategies=sub_agents)

    def _difference(self, stored: ReActMachine) -> str | None:
        missing = [tool["name"] for tool in stored.tools if tool["name"] not in {*self.functions, *self._strategies}]
        return f"the tool {missing[0]}" if missing and not stored.finished else None
