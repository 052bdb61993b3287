"""What a call to an MCP server costs beside the bare `mcp` client, and what a wait for approval costs.

python benchmarks/tools.py
"""

import asyncio
import statistics
import sys
import time
from functools import partial

from mcp import Client, StdioServerParameters

from trm_runtime import AgentServer, MCPServer, ReAct, Reply, Tool, ToolCall
from trm_runtime.testing import FunctionModel

CALLS = 200
COMMAND = [sys.executable, __file__, "serve"]


async def echo(text: str) -> str:
    return text


async def timed(work):
    started = time.perf_counter()
    for _ in range(CALLS):
        await work()
    return (time.perf_counter() - started) * 1000 / CALLS


async def main():
    async def by_hand(text: str) -> str:
        return (await bare.call_tool("echo", {"text": text})).content[0].text

    async def request(agent):
        result = await (await agent.reason("q")).await_result()
        assert result.messages[-2].content == "hello"

    calls = (ToolCall("", "echo", '{"text": "hello"}'),)
    model = FunctionModel(lambda call: "done" if call.messages[-1].role == "tool" else Reply(tool_calls=calls))
    async with (
        Client(StdioServerParameters(command=COMMAND[0], args=COMMAND[1:])) as bare,
        AgentServer(ReAct([MCPServer(COMMAND)]), model=model) as served,
        AgentServer(ReAct([Tool(by_hand, name="echo")]), model=model) as wrapped,
        AgentServer(ReAct([echo]), model=model) as local,
        AgentServer(ReAct([Tool(echo, approval=True)]), model=model) as asking,
    ):
        works = [partial(by_hand, "hello"), *(partial(request, agent) for agent in (served, wrapped, local))]
        rounds = [[await timed(work) for work in works] for _ in range(10)][1:]
        alone, ours, theirs, no_server = map(statistics.median, zip(*rounds, strict=True))
        ours, theirs = ours - no_server, theirs - no_server
        print(f"A request with one call of a plain function: {no_server:.2f} ms")
        print(f"MCPServer adds {ours:.2f} ms, and the bare client in its place {theirs:.2f} ({ours / theirs:.2f})")
        print(f"The bare client in a loop with no other work: {alone:.2f} ms ({ours / alone:.2f})")
        handle = await asking.reason("q")
        while not handle.pending_approvals:
            await asyncio.sleep(0.01)
        before = time.process_time()
        await asyncio.sleep(5)
        print(f"CPU in 5 s of waiting for approval: {(time.process_time() - before) * 1000:.1f} ms")


if __name__ == "__main__":
    if sys.argv[1:]:
        from mcp.server.mcpserver import MCPServer as Server

        (server := Server("echo", log_level="ERROR")).tool()(echo)
        server.run()
    else:
        asyncio.run(main())
