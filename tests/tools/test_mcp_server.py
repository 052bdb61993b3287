import asyncio
import json
import os
import sys
from pathlib import Path

import pytest
from calling import asking_for, calling_model
from loopback import refused

from trm_runtime import AgentPool, AgentServer, MCPServer, ReAct, RequestFailed

pytest.importorskip("mcp")
COMMAND = [sys.executable, str(Path(__file__).parents[1] / "mcp_server.py")]


async def results(agent, *calls):
    return json.loads((await (await agent.reason(asking_for(*calls))).await_result()).answer)


def test_every_page_of_tools_is_offered_and_the_server_ends_with_the_agent(monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", "private")
    model, server = calling_model(), MCPServer([*COMMAND, "noisy"], prefix="my_", env={"GIVEN": "1"})
    with AgentServer(ReAct([server]), model=model) as agent:
        answer = agent.reason_sync(
            asking_for(("my_math_sum", {"of": "[2, 3]"}), "my_about", "my_fail", "my_draw")
        ).answer
    total, about, failure, _ = json.loads(answer)
    pid, variables, _ = json.loads(about)
    assert (total, failure, "GIVEN" in variables, "OPENAI_API_KEY" in variables) == (
        '{"sum": 5}',
        "Error: no such file",
        True,
        False,
    )
    assert model.calls[0].tools[0] == {
        "name": "my_math_sum",
        "description": "Run my math sum.",
        "parameters": {"type": "object", "properties": {"of": {"type": "array", "items": {}}}},
    }
    assert model.calls[1].messages[-1].images[0].startswith("data:image/png")
    with pytest.raises(ProcessLookupError):
        os.kill(pid, 0)


async def test_requests_share_a_server_a_cancel_reaches_it_and_one_that_dies_starts_again():
    model = calling_model()
    async with AgentPool(ReAct([MCPServer(COMMAND)]), size=3, model=model) as pool:
        (first,), (second,) = await asyncio.gather(results(pool, "about"), results(pool, "about"))
        assert first == second
        hanging = await pool.reason(asking_for("hang"))
        await results(pool, "about")
        hanging.cancel()
        async with asyncio.timeout(30):
            while not json.loads((await results(pool, "about"))[0])[2]:
                pass
        (death,) = await results(pool, "die")
        assert "mcp_server.py failed during die" in death and "out of memory" in death
        pid = json.loads((await results(pool, "about"))[0])[0]
        os.kill(pid, 9)
        await asyncio.sleep(0.3)
        assert json.loads((await results(pool, "about"))[0])[0] not in (pid, json.loads(first)[0])


@pytest.mark.parametrize(
    ("tools", "message"),
    [
        (lambda: [MCPServer(["no-such-program"])], "no-such-program could not be started: the command was not found"),
        (lambda: [MCPServer([*COMMAND, "mute"], timeout=1)], "no answer in 1 seconds.*Welcome!"),
        (lambda: [MCPServer([*COMMAND, "crashing"], env={"TOKEN": "a-secret-token"})], r"ends: bad token \[redacted]"),
        (lambda: [MCPServer(COMMAND), MCPServer(COMMAND)], "Two tools are named math_sum.*mcp_server.py"),
        (lambda: [MCPServer(COMMAND, allow=["sum"])], "has no tool sum"),
    ],
)
async def test_a_server_that_cannot_be_used_gives_one_error_before_any_call(tools, message, caplog):
    async with AgentServer(ReAct(tools()), model=(model := calling_model())) as agent:
        with pytest.raises(RequestFailed, match=message) as failure:
            await results(agent)
    assert (failure.value.reason, model.calls, caplog.text) == ("tool_error", [], "")


async def test_a_401_is_named_and_its_header_is_not(serve, caplog):
    caplog.set_level("INFO")
    server = serve([refused(401, "bad a-secret-token")])
    tools = [MCPServer(f"{server.url}?key=a-secret-in-the-query", headers={"Authorization": "Bearer a-secret-token"})]
    async with AgentServer(ReAct(tools), model=calling_model()) as agent:
        with pytest.raises(RequestFailed, match=r"127\.0\.0\.1.*HTTP 401") as failure:
            await results(agent)
    assert server.requests[0].headers["authorization"] == "Bearer a-secret-token"
    assert "secret" not in str(failure.value) + caplog.text


def test_the_command_reads_an_editors_file_and_denies_with_no_terminal(serve, trm, tmp_path):
    from loopback import DONE, Response, chunk

    calls = [{"index": n, "function": {"name": name, "arguments": "{}"}} for n, name in enumerate(["die", "math_sum"])]
    model = serve([Response([chunk(tool_calls=calls), DONE]), "Done."])
    entry = json.dumps({"command": "${TRM_PYTHON}", "args": COMMAND[1:]})
    (tmp_path / "mcp.json").write_text(f'\ufeff{{ // mine\n "mcpServers": {{"test": {entry},}}}}', encoding="utf-8")
    options = "--strategy", "react", "--base-url", model.url, "--mcp", "mcp.json", "--approve", "d*"
    done = trm("q", *options, cwd=tmp_path, env={"TRM_PYTHON": sys.executable})
    assert (done.stdout, "die needs approval" in done.stderr) == ("Done.\n", True), done
    assert ["denied" in each["content"] for each in model.requests[1].body["messages"][-2:]] == [True, False]
    assert "TRM_PYTHON is not set" in trm("q", *options, cwd=tmp_path).stderr
