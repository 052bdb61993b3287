import asyncio
import itertools
import sys
from dataclasses import dataclass, replace

import pytest
from loopback import HANG, Response, chunk, refused
from pydantic import BaseModel

from trm_runtime import (
    TRM,
    AgentServer,
    Budget,
    ChainOfThought,
    InvalidRequest,
    LLMPartial,
    LLMResult,
    Machine,
    OpenAIModel,
    ReAct,
    Reply,
    RequestCancelled,
    RequestFailed,
    RequestTimeout,
    SQLiteStore,
    Start,
    Strategy,
    ToolCall,
    ToolResult,
    Transition,
    TreeOfThoughts,
)
from trm_runtime.testing import FunctionModel, ScriptedModel

pytest.importorskip("temporalio")

from temporalio.api.common.v1 import Payload
from temporalio.client import Client
from temporalio.converter import DataConverter, PayloadCodec

from trm_runtime.temporal import ClusterError, TemporalAgent, payloads, run_worker

WAIT = 60
TWO_STEPS = ["draft", "SCORE: 0.4\nISSUE: thin", "better", "analysis", "SCORE: 0.95"]


class Plan(BaseModel):
    title: str
    days: int


@dataclass(frozen=True, kw_only=True)
class ShoutMachine(Machine):
    transitions = (
        Transition("idle", Start, "_on_start", ("asking",)),
        Transition("asking", LLMPartial, "_on_text"),
        Transition("asking", LLMResult, "_on_reply", ("shouting",)),
        Transition("shouting", ToolResult, "_on_shout", ("completed",)),
    )
    heard: str = ""

    def _on_start(self, message):
        return self.move("asking").ask(message.question)

    def _on_text(self, message):
        return replace(self, heard=self.heard + message.text)

    def _on_reply(self, message):
        text = {"bug": lambda: 1 / 0, "exit": sys.exit, "junk": object}.get(self.heard, lambda: self.heard)()
        return self.move("shouting").emit("heard", length=len(self.heard)).call("shout", {"text": text})

    def _on_shout(self, message):
        return self.complete(message.value)


SHOUT = Strategy(ShoutMachine(), {"shout": lambda text: text.upper()})


def add(b: int, a: int) -> int:
    """Add two numbers."""
    return a + b


def then_hang(*replies):
    """Gives these replies, and never the next. `stopped` is set when that call is cancelled."""
    remaining = list(replies)

    async def reply(call):
        if remaining:
            return remaining.pop(0)
        try:
            await asyncio.Event().wait()
        finally:
            model.stopped.set()

    model = FunctionModel(reply)
    model.stopped = asyncio.Event()
    return model


async def ask(client, question="Why?", **options):
    return await (await client.reason(question, **options)).await_result(WAIT)


async def failure(client, **options):
    with pytest.raises(RequestFailed) as caught:
        await ask(client, **options)
    return caught.value


async def timeless(handle):
    result = await handle.await_result(WAIT)
    state = replace(result.state, started_at=None, finished_at=None)
    signals = [signal.to_map() | {"duration_ms": 0} async for signal in handle.events() if signal.type != "llm.delta"]
    return replace(result, duration_ms=0, state=state), signals


@pytest.mark.parametrize(
    ("strategy", "replies"),
    [
        (TRM(checks=[lambda question, answer: True]), TWO_STEPS),
        (TRM(output_type=Plan), ["no JSON", '{"title": "Kerzen ☃", "days": "2"}', "analysis", "SCORE: 1"]),
        (ChainOfThought(), ["Step 1: think\nConclusion: 4"]),
        (ReAct([add]), [Reply(tool_calls=(ToolCall("c1", "add", '{"a": 1, "b": 2}'),)), "3"]),
        (TreeOfThoughts(1, 2), ["1. halfway", "SCORE: 0.5", "1. Answer: there", "SCORE: 1"]),
        (SHOUT, ["quiet"]),
    ],
    ids=["trm", "typed", "cot", "react", "tot", "own"],
)
async def test_a_cluster_gives_the_result_signals_and_calls_of_a_local_run(strategy, replies, work, connect, queue):
    here, there = ScriptedModel(replies), ScriptedModel(replies)
    work(AgentServer(strategy, model=there))
    local = await AgentServer(strategy, model=here).reason("Why?", request_id=queue)
    remote = await connect(strategy).reason("Why?", request_id=queue)
    assert await timeless(remote) == await timeless(local)
    assert remote.status == "completed"
    # As text, so that the order of a schema's keys counts.
    assert [repr(vars(call)) for call in there.calls] == [repr(vars(call)) for call in here.calls]


async def test_siblings_in_a_tree_run_side_by_side(work, connect):
    together = asyncio.Barrier(3)

    async def evaluate(question, path):
        await together.wait()
        return len(path[-1]) / 3

    work(AgentServer(TreeOfThoughts(3, 1, propose=lambda question, path: ["a", "ccc", "bb"], evaluate=evaluate)))
    result = await ask(connect())
    assert (result.answer, list(result.state.nodes)) == ("ccc", ["n0", "n1", "n2", "n3"])


async def test_a_client_without_the_strategy_reads_a_typed_output_as_plain_values(work, connect):
    work(AgentServer(TRM(output_type=Plan, critic=False), model=ScriptedModel(['{"title": "t", "days": 2}'])))
    result = await ask(connect())
    assert (result.output, result.state.best_score) == ({"title": "t", "days": 2}, 1)


async def test_a_client_without_the_strategy_reads_a_users_machine_as_a_plain_one(work, connect):
    work(AgentServer(SHOUT, model=ScriptedModel(["quiet"])))
    result = await ask(connect())
    assert (result.answer, type(result.state), result.state.question) == ("QUIET", Machine, "Why?")


@pytest.mark.parametrize(
    ("strategy", "options", "words"),
    [
        (ChainOfThought("Be brief."), {}, "differs from the client's in instructions"),
        (TRM(), {}, "differs from the client's in kind"),
        (None, {"initial_answer": "draft"}, "cannot use an initial answer"),
    ],
)
async def test_a_worker_rejects_what_its_strategy_would_ignore(strategy, options, words, work, connect):
    work(AgentServer(ChainOfThought(), model=ScriptedModel([])))
    handle = await connect(strategy).reason("Why?", **options)
    with pytest.raises(InvalidRequest, match=words):
        await handle.await_result(WAIT)
    assert (handle.status, [signal.type async for signal in handle.events()]) == ("rejected", ["request.error"])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"question": " "}, "blank"),
        ({"question": "é" * 500_000}, "limit on Temporal is 900,000"),
        ({"question": "Why?", "checks": [lambda question, answer: True]}, "cannot reach a worker"),
        ({"question": "Why?", "initial_answer": 3}, "must be text"),
        ({"question": "Why?", "request_id": "x" * 201}, "limit is 200"),
    ],
)
async def test_a_request_that_cannot_run_is_refused_before_it_is_sent(options, words, dead_address):
    with pytest.raises(InvalidRequest, match=words):
        await TemporalAgent(dead_address).reason(**options)


async def test_bad_options_raise_where_they_are_given(dead_address, tmp_path):
    with pytest.raises(ValueError, match="HOST:PORT"):
        TemporalAgent("no port")
    with pytest.raises(ValueError, match="needs a name"):
        TemporalAgent(dead_address, task_queue="")
    with pytest.raises(ValueError, match="cannot use a store"):
        await run_worker(dead_address, AgentServer(store=SQLiteStore(tmp_path / "runs.db")))
    with pytest.raises(ValueError, match="not a TRM"):
        await run_worker(dead_address, TRM())


async def test_a_known_id_gives_the_same_request_even_with_no_worker_left(work, connect, queue):
    model = ScriptedModel(TWO_STEPS)
    stop = work(AgentServer(model=model))
    first, second = [await connect().reason("Why?", request_id=queue) for _ in range(2)]
    expected = await timeless(first)
    assert await timeless(second) == expected
    await stop()
    assert await timeless(await connect().reason("Why?", request_id=queue)) == expected
    assert await timeless(await connect().attach(queue)) == expected
    assert (await connect().await_result(queue, WAIT)).answer == "better"
    assert len(model.calls) == 5


async def test_an_id_that_stands_for_something_else_is_invalid(address, connect, queue):
    await connect().reason("Why?", request_id=queue)
    with pytest.raises(InvalidRequest, match="different question"):
        await connect().reason("How?", request_id=queue)
    with pytest.raises(InvalidRequest, match="different initial answer"):
        await connect().reason("Why?", request_id=queue, initial_answer="So.")
    with pytest.raises(InvalidRequest, match="another workflow or task queue"):
        await TemporalAgent(address, task_queue="another").reason("Why?", request_id=queue)
    with pytest.raises(InvalidRequest, match="unknown"):
        await connect().await_result("never-made")


async def test_steps_arrive_while_the_run_goes_on_and_a_cancel_keeps_the_best_answer(work, connect, until):
    model = then_hang("draft", "SCORE: 0.4")
    work(AgentServer(model=model))
    handle = await connect().reason("Why?")
    async with asyncio.timeout(WAIT):
        step = await anext(signal async for signal in handle.events() if signal.type == "trm.step")
    assert (step.quality_score, handle.status) == (0.4, "running")
    await until(lambda: len(model.calls) == 3)
    await asyncio.to_thread(handle.cancel)
    with pytest.raises(RequestCancelled) as caught:
        await handle.await_result(WAIT)
    partial = caught.value.partial
    assert (handle.status, partial.answer, partial.score, partial.usage.calls) == ("cancelled", "draft", 0.4, 2)
    await asyncio.wait_for(model.stopped.wait(), WAIT)


async def test_a_cancel_needs_no_worker_and_the_next_worker_makes_no_call(address, work, connect):
    handle = await connect().reason("Why?")
    handle.cancel()
    with pytest.raises(RequestCancelled):
        await handle.await_result(WAIT)
    work(AgentServer(model=(model := ScriptedModel([]))))
    with pytest.raises(RequestCancelled):
        await connect().await_result(handle.id, WAIT)
    assert model.calls == []


async def test_a_sync_timeout_cancels_the_run(work, connect, queue):
    work(AgentServer(model=then_hang()))
    with pytest.raises(RequestTimeout):
        await asyncio.to_thread(connect().reason_sync, "Why?", timeout=0.1, request_id=queue)
    with pytest.raises(RequestCancelled):
        await connect().await_result(queue, WAIT)


async def test_closing_a_client_leaves_its_requests_running(work, connect):
    async with connect() as client:
        handle = await client.reason("Why?")
    with pytest.raises(RequestFailed, match="may go on") as caught:
        await handle.await_result(WAIT)
    assert caught.value.reason == "disconnected"
    work(AgentServer(model=ScriptedModel(TWO_STEPS)))
    assert (await asyncio.to_thread(client.reason_sync, "Why?", request_id=handle.id, timeout=WAIT)).answer == "better"


async def test_a_budget_of_calls_holds(work, connect):
    work(AgentServer(model=ScriptedModel(TWO_STEPS), budget=Budget(max_calls=2)))
    result = await ask(connect())
    assert (result.answer, result.termination_reason, result.usage.calls) == ("draft", "budget_exhausted", 2)


async def test_a_budget_of_seconds_stops_the_call_in_flight(work, connect):
    work(AgentServer(model=then_hang(), budget=Budget(max_seconds=0.5)))
    assert (await failure(connect())).reason == "budget_exhausted"


@pytest.mark.parametrize(
    ("reply", "words"), [("bug", "ZeroDivisionError"), ("exit", "SystemExit"), ("junk", "not JSON")]
)
async def test_a_machines_bug_fails_the_request(reply, words, work, connect):
    work(AgentServer(SHOUT, model=ScriptedModel([reply])))
    error = await failure(connect())
    assert (error.reason, words in str(error)) == ("machine_error", True)


async def test_a_function_that_returns_no_json_runs_once_and_fails_the_request(work, connect):
    calls = []
    strategy = Strategy(ShoutMachine(), {"shout": lambda text: calls.append(text) or object()})
    work(AgentServer(strategy, model=ScriptedModel(["quiet"])))
    assert "Unable to serialize" in str(await failure(connect()))
    assert calls == ["quiet"]


async def test_temporal_adds_no_retry_to_the_models_and_no_key_enters_the_history(address, serve, work, connect):
    key = "key-that-stays-home"
    server = serve(["draft", refused(503, f"down for {key}")])
    work(AgentServer(model=OpenAIModel("m", base_url=server.url, api_key=key, max_retries=2)))
    handle = await connect().reason("Why?")
    with pytest.raises(RequestFailed, match="HTTP 503") as caught:
        await handle.await_result(WAIT)
    assert (caught.value.reason, caught.value.partial.answer, len(server.requests)) == ("server_error", "draft", 4)
    assert [signal.attempt async for signal in handle.events() if signal.type == "llm.retry"] == [1, 2]
    history = await (await Client.connect(address)).get_workflow_handle(handle.id).fetch_history()
    stored = b"".join(event.SerializeToString() for event in history.events)
    assert b"down for" in stored
    assert key.encode() not in stored


async def test_a_terminated_workflow_fails_its_request_and_closes_the_stream(address, serve, work, connect, until):
    server = serve(["draft", Response([chunk("SCO"), HANG])])
    work(AgentServer(model=OpenAIModel("m", base_url=server.url)))
    handle = await connect().reason("Why?")
    await until(lambda: len(server.requests) == 2)
    await (await Client.connect(address)).get_workflow_handle(handle.id).terminate()
    with pytest.raises(RequestFailed) as caught:
        await handle.await_result(WAIT)
    assert (caught.value.reason, caught.value.partial.answer) == ("terminated", "draft")
    await until(server.requests[1].closed.is_set)


async def test_the_largest_question_runs_although_its_last_machine_is_left_out(work, connect, caplog):
    work(AgentServer(model=ScriptedModel(["a" * 50_000, "SCORE: 1"])))
    result = await ask(connect(), "q" * 899_000)
    assert (len(result.answer), result.accepted, type(result.state)) == (50_000, True, Machine)
    assert "`state` is partial" in caplog.text


@pytest.mark.parametrize(("length", "words"), [(2_100_000, "A call's result"), (1_700_000, "The next call")])
async def test_a_payload_past_the_limit_fails_the_request_with_its_best_answer(length, words, work, connect):
    work(AgentServer(model=ScriptedModel(["draft", "SCORE: 0.4", "x" * length])))
    error = await failure(connect(), question="q" * 400_000)
    assert (error.reason, error.partial.answer, error.partial.score) == ("too_large", "draft", 0.4)
    assert str(error).startswith(words)


async def test_calls_that_are_too_large_together_fail_the_request(work, connect):
    work(AgentServer(TreeOfThoughts(6), model=ScriptedModel(["\n".join(f"{n}. way {n}" for n in range(1, 7))])))
    error = await failure(connect(), question="q" * 800_000)
    assert (error.reason, error.partial.answer, "The next calls" in str(error)) == ("too_large", "way 1", True)


async def test_an_answer_that_no_payload_holds_is_cut_and_fails(work, connect):
    class LongMachine(Machine):
        transitions = (Transition("idle", Start, "_on_start", ("completed",)),)

        def _on_start(self, message):
            return self.complete("x" * 3_000_000)

    work(AgentServer(LongMachine()))
    error = await failure(connect())
    assert (error.reason, error.partial.answer) == ("too_large", "x" * 200_000)


async def test_a_run_stops_before_the_server_would_end_it_for_the_size_of_its_history(work, connect):
    numbers = itertools.count()
    model = FunctionModel(lambda call: f"try {next(numbers)}")
    work(AgentServer(TRM(100, checks=[lambda question, answer: 0.5], critic=False), model=model))
    error = await failure(connect(), question="q" * 890_000)
    assert (error.reason, error.partial.answer, "history" in str(error)) == ("too_large", "try 0", True)


async def test_a_run_stops_before_its_history_has_too_many_events(work, connect, monkeypatch):
    monkeypatch.setattr(payloads, "MAX_EVENTS", 25)
    work(AgentServer(model=ScriptedModel(TWO_STEPS)))
    error = await failure(connect())
    assert (error.reason, error.partial.answer, "events" in str(error)) == ("too_large", "draft", True)


class Backwards(PayloadCodec):
    async def encode(self, given):
        return [Payload(metadata={"encoding": b"backwards"}, data=each.SerializeToString()[::-1]) for each in given]

    async def decode(self, given):
        return [Payload.FromString(each.data[::-1]) for each in given]


async def test_a_users_own_client_is_used_with_its_codec(address, work, connect):
    own = await Client.connect(address, data_converter=DataConverter(payload_codec=Backwards()))
    work(AgentServer(model=ScriptedModel([*TWO_STEPS, "second draft"])), own)
    result = await ask(connect(server=own), "A private question?")
    assert result.answer == "better"
    assert (await failure(connect(server=own))).partial.answer == "second draft"
    history = await own.get_workflow_handle(result.request_id).fetch_history()
    assert not any(b"private" in event.SerializeToString() for event in history.events)


async def test_a_missing_namespace_is_a_cluster_error(address):
    own = await Client.connect(address, namespace="nowhere")
    with pytest.raises(ClusterError, match="nowhere"):
        await TemporalAgent(own).reason("Why?")
    with pytest.raises(ClusterError, match="nowhere"):
        await run_worker(own, AgentServer())


async def test_a_server_that_dies_ends_the_wait_and_prints_nothing(own_server, capfd):
    async with TemporalAgent(own_server.address) as client:
        handle = await client.reason("Why?")
        own_server.kill()
        with pytest.raises(RequestFailed, match=own_server.address) as caught:
            await handle.await_result(WAIT)
    assert (caught.value.reason, capfd.readouterr().out) == ("disconnected", "")
