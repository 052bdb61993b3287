import asyncio
import json
import zlib
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from trm_runtime import (
    TRM,
    AgentError,
    AgentServer,
    Budget,
    CallLLMStream,
    ChainOfThought,
    ModelError,
    ReAct,
    Reply,
    RequestCancelled,
    RequestFailed,
    Start,
    Tool,
    ToolCall,
    ToolResult,
    TreeOfThoughts,
    Usage,
)
from trm_runtime.core.checkpoint import Checkpoint, restore
from trm_runtime.core.driver import Driver
from trm_runtime.testing import FunctionModel, ScriptedModel


def tide(port: str) -> str:
    return f"high at {port}"


def wants(name, **arguments):
    return Reply(tool_calls=(ToolCall("", name, json.dumps(arguments)),), usage=Usage(3, 1))


async def test_a_judged_loop_with_tools_shows_the_critic_their_results_and_improves_from_them():
    model = ScriptedModel([wants("tide", port="Oban"), "[1]", "ISSUE: low\nSCORE: 0.2", "[2]", "fine", "SCORE: 1"])
    handle = await AgentServer(TRM(tools=[tide], output_type=list[int]), model=model).reason("When?")
    result, signals = await handle.await_result(), [each async for each in handle.events()]
    assert (result.output, result.usage.calls) == ([2], 6)
    assert "high at Oban" in model.calls[2].prompt and "high at Oban" in model.calls[5].prompt
    assert [each.role for each in model.calls[3].messages[1:]] == ["user", "assistant", "tool", "assistant", "user"]
    replies = [each for each in signals if each.type == "llm.response"]
    assert [(bool(each.parent_call_id), each.is_answer, each.step) for each in replies] == [
        *[(True, False, 1), (True, True, 1), (False, False, 1)],
        *[(True, True, 2), (False, False, 2), (False, False, 2)],
    ]
    assert {each.request_id for each in signals} == {handle.id}
    assert [each.type for each in signals if each.type.endswith("complete") and not each.parent_call_id] == [
        "trm.complete"
    ]


def test_a_writer_with_no_answer_uses_up_its_step():
    model = ScriptedModel([wants("tide", port="Oban"), "later", "fine", "SCORE: 1"])
    result = AgentServer(TRM(writer=ReAct([tide], max_iterations=1)), model=model).reason_sync("When?")
    assert (result.answer, result.steps) == ("later", 2)


def test_a_budget_that_a_failing_server_used_up_names_the_fault():
    model = ScriptedModel([ModelError("Overloaded.", "server_error")] * 2)
    with pytest.raises(RequestFailed, match=r"budget was spent.*Overloaded") as caught:
        AgentServer(TRM(tools=[tide]), model=model, budget=Budget(max_calls=2)).reason_sync("When?")
    assert caught.value.reason == "budget_exhausted"


def test_a_sub_agent_gets_only_its_question_and_its_fault_goes_back_to_the_model():
    expert = Tool(ChainOfThought(), name="expert", description="Knows tides.")
    script = [wants("expert", question="A?"), ModelError("down"), wants("expert", q=1), wants("expert", question="B?")]
    model = ScriptedModel([*script, "Step 1: So.\nAnswer: b", "done"])
    history = [{"role": "user", "content": "private"}, {"role": "assistant", "content": "yes"}]
    result = AgentServer(ReAct([expert]), model=model).reason_sync("q", history=history)
    results = [each.content for each in result.messages if each.role == "tool"]
    assert results[0] == "Error: down" and "invalid arguments" in results[1] and results[2] == "b"
    assert "private" not in model.calls[1].prompt and model.calls[0].tools[0]["description"] == "Knows tides."


@pytest.mark.parametrize("strategy", [TRM(tools=[Tool(ChainOfThought())]), ReAct([Tool(ChainOfThought())])])
def test_a_wrong_key_in_a_child_fails_the_request(strategy):
    model = ScriptedModel([wants("cot", question="A?"), ModelError("bad key", "authentication")])
    with pytest.raises(RequestFailed, match="bad key") as caught:
        AgentServer(strategy, model=model).reason_sync("q")
    assert (caught.value.reason, caught.value.partial.usage.total_tokens) == ("authentication", 4)


def test_nesting_goes_eight_deep_and_no_deeper():
    strategy = ChainOfThought()
    for _ in range(8):
        strategy = TRM(writer=strategy, checks=[lambda question, answer: question == "q"], critic=False)
    assert AgentServer(strategy, model=ScriptedModel(["deep"])).reason_sync("q").checks_passed
    with pytest.raises(ValueError, match="limit is 8"):
        ReAct([Tool(strategy)])


def test_a_childs_spans_lie_under_its_parents_and_its_tokens_count_once(otel):
    model = ScriptedModel([wants("cot", question="A?"), "Answer: a", "draft", "SCORE: 1"])
    result = AgentServer(TRM(tools=[Tool(ChainOfThought())]), model=model).reason_sync("q")
    spans = {span.context.span_id: span for span in otel.spans()}

    def depth(span):
        return 1 + depth(spans[span.parent.span_id]) if span.parent else 0

    assert [depth(span) for span in otel.spans("chat")] == [2, 3, 2, 1]
    for side in ("input_tokens", "output_tokens"):
        assert sum(otel.totals(f"gen_ai.client.inference.usage.{side}").values()) == getattr(result.usage, side)


def around(children):
    def tools(each):
        return [tide, *(Tool(child, name=f"agent{n}") for n, child in enumerate(each))]

    return st.one_of(
        st.builds(TRM, st.integers(1, 2), writer=children),
        st.builds(ReAct, st.lists(children, min_size=1, max_size=2).map(tools), max_iterations=st.integers(1, 3)),
    )


LEAVES = [ChainOfThought(), ReAct([tide]), TRM(2), TreeOfThoughts(2, 1)]
NESTINGS = around(st.recursive(st.sampled_from(LEAVES), around, max_leaves=3)).filter(lambda each: each._depth <= 3)


def reply_to(call):
    """It depends on the call alone."""
    number = zlib.crc32(call.call_id.encode())
    if call.tools and call.messages[-1].role == "user":
        arguments = {"tide": '{"port": "Oban"}'}
        calls = (ToolCall("", t["name"], arguments.get(t["name"], '{"question": "Why?"}')) for t in call.tools)
        return Reply(tool_calls=tuple(calls), usage=Usage(number % 7, 1))
    text = f"SCORE: 0.{number % 10}" if "SCORE: <" in call.prompt else f"1. Answer: {number % 3}"
    return Reply(text, Usage(number % 7, 1), "length" if number % 11 == 0 else "stop")


@settings(max_examples=150)
@given(NESTINGS, st.randoms(use_true_random=True), st.none() | st.integers(1, 12), st.none() | st.integers(1, 12))
def test_whatever_befalls_a_nested_request_it_ends_once_counts_each_call_and_leaves_no_task(
    strategy, dice, max_calls, cancel_at
):
    async def scenario():
        async def respond(call):
            if len(model.calls) == cancel_at:
                handle.cancel()
            for _ in range(dice.randrange(1, 4)):
                await asyncio.sleep(0)
            if dice.random() < 0.1:
                failed.append(Usage(2, 0, 1))
                raise ModelError("down", dice.choice(["server_error", "server_error", "quota"]), Usage(2, 0))
            return reply_to(call)

        model, failed = FunctionModel(respond), []
        async with AgentServer(strategy, model=model, budget=Budget(max_calls=max_calls)) as agent:
            handle = await agent.reason("Why?")
            try:
                result = await handle.await_result(30)
            except AgentError as error:
                assert error.reason != "machine_error" and (cancel_at or not isinstance(error, RequestCancelled))
                result = error.partial
        signals = [each async for each in handle.events()]
        endings = [each for each in signals if each.type.endswith((".complete", ".error"))]
        assert [each for each in endings if not each.parent_call_id] == signals[-1:]
        starts = [each.parent_call_id or "" for each in signals if each.type.endswith(".start")]
        assert sorted(starts) == sorted(each.parent_call_id or "" for each in endings)
        assert result.usage == sum([*(each.usage for each in signals if each.type == "llm.response"), *failed], Usage())
        assert len(model.calls) <= (max_calls or len(model.calls))
        await asyncio.sleep(0)
        assert len(asyncio.all_tasks()) == 1

    asyncio.run(scenario())


@settings(max_examples=40)
@given(NESTINGS, st.randoms(use_true_random=True))
def test_a_resume_from_any_checkpoint_gives_the_same_result_in_any_order_of_replies(strategy, dice):
    def finish(driver, calls, checkpoints):
        while not driver.machine.finished:
            checkpoint = driver.checkpoint
            checkpoints.append(json.dumps([checkpoint.machine.to_map(), checkpoint.calls_to_maps()]))
            call = calls.pop(dice.randrange(len(calls)))
            if isinstance(call, CallLLMStream):
                calls += driver.feed(call.result_type(call.call_id, reply_to(call)), 0).calls
            else:
                calls += driver.feed(ToolResult(call.call_id, call.name, "high"), 0).calls
        result = driver.conclude(0)[0]
        return result.to_map(), result.messages

    first = Driver(strategy, None, Checkpoint(replace(strategy.machine, request_id="r")), keeps_checkpoints=True)
    expected = finish(first, first.feed(Start("Why?", "r"), 0).calls, checkpoints := [])
    for stored in dice.sample(checkpoints, min(len(checkpoints), 6)):
        driver = Driver(strategy, None, restore(strategy, *json.loads(stored)))
        assert finish(driver, driver.advance(0).calls, []) == expected
