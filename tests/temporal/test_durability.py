import asyncio
import base64
import json
from dataclasses import dataclass, replace

import pytest
from calling import asking_for, calling_model

from trm_runtime import (
    TRM,
    AgentServer,
    Budget,
    ChainOfThought,
    InvalidRequest,
    LLMResult,
    Machine,
    ModelError,
    ReAct,
    Reply,
    RequestFailed,
    Start,
    Tool,
    Transition,
)
from trm_runtime.testing import FunctionModel, ScriptedModel

pytest.importorskip("temporalio")

from temporalio.api.common.v1 import Payload
from temporalio.client import Client
from temporalio.converter import DataConverter, DefaultFailureConverterWithEncodedAttributes, PayloadCodec

from trm_runtime.temporal import ClusterError, follower


def facts(*questions):
    """A machine that asks these one after the other."""

    @dataclass(frozen=True, kw_only=True)
    class FactsMachine(Machine):
        transitions = (
            Transition("idle", Start, "next", ("asking",)),
            Transition("asking", LLMResult, "next", ("completed",)),
        )
        known: tuple[str, ...] = ()

        def next(self, message):
            known = (*self.known, message.reply.text) if self.status == "asking" else ()
            if len(known) < len(questions):
                return self.move("asking", known=known).ask(questions[len(known)])
            return self.complete(json.dumps(dict(zip(questions, known, strict=True))))

    return FactsMachine()


@pytest.mark.parametrize(
    ("changed", "paid"),
    [(("coin", "capital", "king"), 3), (("capital", "the coin", "king"), 2), (("capital", "coin", "king"), 1)],
)
async def test_after_a_deploy_a_reply_goes_only_to_the_call_that_it_answered(changed, paid, work, connect, until):
    go = asyncio.Event()

    async def old_reply(call):
        if call.prompt == "king":
            await go.wait()
            raise ModelError("spent", "quota")
        return call.prompt.upper()

    stop = work(AgentServer(facts("capital", "coin", "king"), model=(old := FunctionModel(old_reply))))
    handle = await connect().reason("q")
    await until(lambda: len(old.calls) == 3)
    stopping = asyncio.create_task(stop())
    await asyncio.sleep(0.5)  # it takes no more work, and its last call ends while it drains
    go.set()
    await stopping
    work(AgentServer(facts(*changed), model=(new := FunctionModel(lambda call: call.prompt.upper()))))
    try:
        result = await handle.await_result(60)
    except RequestFailed:
        result = await (await connect().resume(handle.id)).await_result(60)
    assert (json.loads(result.answer), len(new.calls)) == ({each: each.upper() for each in changed}, paid)


@pytest.mark.parametrize("failure", [ModelError("spent", "quota"), Reply("cut", finish_reason="length")])
async def test_a_failed_request_resumes_and_pays_only_for_what_is_missing(failure, work, connect, queue):
    ran, long = [], "x" * 20_000
    model = ScriptedModel(['{"name": "look", "arguments": {}}', failure, "Done."])
    work(AgentServer(ReAct([Tool(lambda: ran.append(1) or long, name="look")]), model=model))
    with pytest.raises(RequestFailed):
        await (await connect().reason("q", request_id=queue)).await_result(60)
    handle = await connect().resume(queue)
    assert [each.value async for each in handle.events() if each.type == "tool.result"] == [long]
    result = await handle.await_result()
    assert (result.answer, result.usage.calls, ran) == ("Done.", 2, [1])
    assert await (await connect().resume(queue)).await_result() == result


class Base64(PayloadCodec):
    async def encode(self, payloads):
        return [
            Payload(metadata={"encoding": b"hidden"}, data=base64.b64encode(p.SerializeToString())) for p in payloads
        ]

    async def decode(self, payloads):
        return [Payload.FromString(base64.b64decode(p.data)) for p in payloads]


@pytest.mark.parametrize("failures", [{}, {"failure_converter_class": DefaultFailureConverterWithEncodedAttributes}])
async def test_a_codec_hides_errors_too_and_its_growth_counts(failures, address, work, connect):
    def check(question, answer):
        raise ValueError(f"bad {answer}")

    client = await Client.connect(
        address, data_converter=replace(DataConverter.default, payload_codec=Base64(), **failures)
    )
    work(AgentServer(TRM(checks=[check]), model=FunctionModel(lambda call: "hush")), client)
    handle = await connect(None, client).reason("q")
    with pytest.raises(RequestFailed, match="bad hush"):
        await handle.await_result(60)
    events = (await client.get_workflow_handle(handle.id).fetch_history()).events
    assert not any(b"hush" in event.SerializeToString() for event in events)
    with pytest.raises(InvalidRequest, match="differs from the client"):
        await (await connect(TRM(2), client).reason("q")).await_result(60)
    with pytest.raises(RequestFailed) as failure:
        await (await connect(None, client).reason("q" * 850_000)).await_result(60)
    assert failure.value.reason == "too_large"


async def test_a_large_result_works_and_too_many_are_too_large(work, connect):
    async def fill(size: int):
        return "x" * size

    def respond(call):
        return "Done." if call.messages[-1].role == "tool" else calling_model()._function(call)

    work(AgentServer(ReAct([fill], max_parallel_tools=40), model=FunctionModel(respond)))
    result = await (await connect().reason(asking_for(("fill", {"size": 1_200_000})))).await_result(60)
    assert len(result.messages[2].content) == 1_200_000
    with pytest.raises(RequestFailed) as failure:
        await (await connect().reason(asking_for(*[("fill", {"size": 800_000})] * 40))).await_result(120)
    assert failure.value.reason == "too_large"


async def test_handles_past_the_share_of_long_polls_finish_too(work, connect, monkeypatch):
    monkeypatch.setattr(follower, "_MOST_LONG_POLLS", 1)
    monkeypatch.setattr(follower, "_PAUSE_SECONDS", (0.1, 0.2))
    handles = [await connect().reason(str(number)) for number in range(4)]
    work(AgentServer(ChainOfThought(), model=FunctionModel(lambda call: call.messages[-1].content)))
    assert [(await each.await_result(60)).answer for each in handles] == list("0123")


async def test_the_environment_names_the_namespace(connect, monkeypatch):
    monkeypatch.setenv("TEMPORAL_NAMESPACE", "prod")
    with pytest.raises(ClusterError, match="prod"):
        await connect().reason("q")


async def test_the_heartbeat_can_be_tuned(address, queue, connect):
    from temporalio import activity

    from trm_runtime.temporal import run_worker

    agent = AgentServer(ChainOfThought(), model=FunctionModel(lambda call: str(activity.info().heartbeat_timeout)))
    worker = asyncio.create_task(run_worker(address, agent, task_queue=queue, heartbeat_timeout=90))
    assert (await (await connect().reason("q")).await_result(60)).answer == "0:01:30"
    worker.cancel()
    await asyncio.wait([worker])


async def test_an_approval_outlasts_its_worker_its_client_and_the_budgets_seconds(work, connect, until):
    paid, asked = [], []

    async def pay(amount: int):
        paid.append(amount)

    clerk = Tool(ReAct([Tool(pay, approval=True)]), name="clerk", approval=lambda question: False)
    agent = AgentServer(ReAct([clerk]), model=calling_model(), budget=Budget(max_seconds=6))
    question = asking_for(("clerk", {"question": asking_for(*(("pay", {"amount": n}) for n in (1, 2, 3)))}))
    stop, client = work(agent), connect()
    with pytest.raises(InvalidRequest, match="approver"):
        await asyncio.to_thread(client.reason_sync, question)
    handle = await client.reason(question)
    await until(lambda: len(handle.pending_approvals) == 3)
    ids = {each.arguments["amount"]: each.call_id for each in handle.pending_approvals}
    await stop()
    assert handle.approve(ids[1]) and handle.deny(ids[2], "No.")
    await client.aclose()
    await asyncio.sleep(6)
    work(agent)
    again = await connect().attach(handle.id, approver=lambda signal: asked.append(signal.call_id) or True)
    assert "No." in (await again.await_result(60)).answer and (sorted(paid), asked) == ([1, 3], [ids[3]])
