"""`ReAct`: the loop's options, and its tools."""

from collections.abc import Callable, Iterable
from typing import Any

from trm_runtime.core.options import require_count, require_prompt, require_seconds
from trm_runtime.core.strategy import Gate, Strategy
from trm_runtime.react.machine import ReActMachine
from trm_runtime.tools.mcp_server import MCPServer
from trm_runtime.tools.tool import Tool


class ReAct(Strategy[str]):
    """Let the model call `tools`: plain functions, sync or async, whose signatures and docstrings describe them."""

    def __init__(
        self,
        tools: Iterable[Callable[..., Any] | Tool | MCPServer] = (),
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
        if given is None or not all(isinstance(each, Tool | MCPServer) or callable(each) for each in given):
            raise ValueError(
                "tools must be a list of functions, Tools or MCPServers. A strategy goes in as Tool(strategy)."
            )
        servers = [each for each in given if isinstance(each, MCPServer)]
        own = [each for each in given if not isinstance(each, MCPServer)]
        described = [each if isinstance(each, Tool) else Tool(each, max_result=None) for each in own]
        names = [tool.name for tool in described]
        if repeated := {name for name in names if names.count(name) > 1}:
            raise ValueError(f"Two tools are named {min(repeated)}. Give each its own name.")
        machine = ReActMachine(
            tools=tuple(tool._schema for tool in described),
            max_iterations=max_iterations,
            tool_timeout=tool_timeout,
            max_parallel_tools=max_parallel_tools,
            instructions=instructions,
            _options={tool.name: tool._options for tool in described if tool._options},
            _servers=tuple(server._label for server in servers),
        )
        functions = {tool.name: tool._target for tool in described if not isinstance(tool._target, Strategy)}
        sub_agents = {tool.name: tool._target for tool in described if isinstance(tool._target, Strategy)}
        gates = {tool.name: tool._gate for tool in described}
        for number, server in enumerate(servers):
            functions |= {f"list:{number}": server._list, f"mcp:{number}": server._call}
            gates[f"mcp:{number}"] = server._gate
        super().__init__(machine, functions, strategies=sub_agents)
        self._gates, self._closables = {key: gate for key, gate in gates.items() if gate}, tuple(servers)

    def _asking_for(self, needs_approval: Callable[[str], bool]) -> Strategy[str]:
        def wider(gate: Gate | None) -> Gate:
            async def ask(name: str, arguments: dict[str, Any]) -> bool:
                return needs_approval(name) or (gate is not None and await gate(name, arguments))

            return ask

        strategy = super()._asking_for(needs_approval)
        keys = (key for key in (*self.functions, *self._strategies) if not key.startswith("list:"))
        strategy._gates = {key: wider(self._gates.get(key)) for key in keys}
        return strategy

    def _difference(self, stored: ReActMachine) -> str | None:
        keys = {tool["name"]: stored._options_of(tool["name"]).key or tool["name"] for tool in stored.tools}
        missing = [name for name, key in keys.items() if key not in {*self.functions, *self._strategies}]
        if len(stored._servers) != len(self._closables) and not stored.finished:
            return f"{len(stored._servers)} MCP server(s), not {len(self._closables)}"
        return f"the tool {missing[0]}" if missing and not stored.finished else None
