"""Under a cancelled anyio scope every await raises, and a close must go through all the same."""

import asyncio

import anyio
import pytest
from loopback import HANG, Response, chunk

from trm_runtime import AgentPool, AgentServer, ChainOfThought, FallbackModel, OpenAIModel, SQLiteStore


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.01)


@pytest.mark.parametrize("kind", [AgentServer, lambda *given, **more: AgentPool(*given, size=1, **more)])
async def test_leaving_an_agent_closes_its_connections_and_its_stored_run(kind, serve, tmp_path):
    server, store = serve([Response([chunk("half"), HANG])]), SQLiteStore(tmp_path / "runs.db")
    with anyio.CancelScope() as scope:
        async with kind(ChainOfThought(), model=OpenAIModel("m", base_url=server.url), store=store) as agent:
            handle = await agent.reason("q")
            await until(lambda: server.requests)
            scope.cancel()
            await handle.await_result()
    assert (scope.cancelled_caught, handle.status, store.run(handle.id).status) == (True, "cancelled", "cancelled")
    await until(lambda: not server.open_connections)


@pytest.mark.parametrize("wrapped", [lambda model: model, FallbackModel])
async def test_closing_a_model_closes_its_idle_connection(wrapped, serve):
    model = wrapped(OpenAIModel("m", base_url=(server := serve(["whole"])).url))
    await (await AgentServer(ChainOfThought(), model=model).reason("q")).await_result()
    assert server.open_connections == 1
    with anyio.CancelScope() as scope:
        scope.cancel()
        await model.aclose()
    await until(lambda: not server.open_connections)
