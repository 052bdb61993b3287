import asyncio

import pytest
from core.test_request import PNG
from loopback import DONE, HANG, Response, chunk
from store.agents import QUESTION, build, request_for

from trm_runtime import AgentServer, Budget, ChainOfThought, InvalidRequest, ModelError
from trm_runtime.testing import FunctionModel

pytest.importorskip("temporalio")

AGENT = """
from trm_runtime import *

def tide(context: Context) -> str:
    return "high at " + context.deps["port"]

strategy = TRM(tools=[tide], output_type=list[str], checks=[lambda question, answer: "Oban" in answer], critic=False)
"""


async def test_a_nested_request_with_a_history_gives_what_it_gives_on_a_server(work, connect, queue):
    local = build("nested")
    given = request_for("nested") | {"images": [PNG], "request_id": queue, "budget": Budget(max_calls=6)}
    work(local)
    handles = [await agent.reason(QUESTION, **given) for agent in (local, connect(local.strategy))]
    here, there = [await handle.await_result(60) for handle in handles]
    assert (there.output, there.usage, there.messages) == (here.output, here.usage, here.messages)
    heard = [
        sorted([(each.type, each.parent_call_id or "") async for each in handle.events() if each.type != "llm.delta"])
        for handle in handles
    ]
    assert heard[0] == heard[1]


async def test_a_kill_in_a_writers_tool_loop_repeats_only_the_call_in_flight(serve, spawn, connect, until, tmp_path):
    (tmp_path / "mine.py").write_text(AGENT)
    call = {"index": 0, "id": "a", "function": {"name": "tide", "arguments": "{}"}}
    first = serve([Response([chunk(tool_calls=[call]), DONE]), Response([HANG])])
    second = serve(lambda request: f'["{request.body["messages"][-1]["content"]}"]')
    options = "worker", "--agent", f"{tmp_path / 'mine.py'}:strategy", "--model", "m", "--base-url"
    doomed = spawn(*options, first.url)
    handle = await connect().reason("When?", deps={"port": "Oban"})
    await until(lambda: len(first.requests) == 2)
    spawn(*options, second.url)
    doomed.kill()
    result = await handle.await_result(60)
    assert (result.output, result.usage.calls, len(second.requests)) == (["high at Oban"], 2, 1)


async def test_trimming_reaches_the_results_messages(work, connect):
    def respond(call):
        if len(call.messages) > 4:
            raise ModelError("too long", "context_length")
        return "fits"

    work(AgentServer(ChainOfThought(), model=FunctionModel(respond)))
    history = [{"role": role, "content": str(n)} for n in range(4) for role in ("user", "assistant")]
    result = await (await connect().reason("q", history=history, trim_history=True)).await_result(60)
    assert [each.content for each in result.messages] == ["3", "3", "q", "fits"]


@pytest.mark.parametrize(
    ("given", "message"), [({"deps": asyncio}, "must be JSON"), ({"images": [PNG + bytes(800_000)]}, "900,000")]
)
async def test_what_cannot_travel_is_refused_at_once(connect, given, message):
    with pytest.raises(InvalidRequest, match=message):
        await connect().reason("q", **given)
