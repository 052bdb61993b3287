"""Runs that were recorded once. Every later release must replay them, or it breaks running requests."""

from pathlib import Path

import pytest
from temporal.released.agents import AGENTS

from trm_runtime import TRM, AgentServer, ChainOfThought

pytest.importorskip("temporalio")

from temporalio.client import WorkflowHistory
from temporalio.worker import Replayer

from trm_runtime.temporal.worker import Service
from trm_runtime.temporal.workflow import RequestWorkflow


async def replay(strategy, name="history.json", request_id="recorded"):
    history = WorkflowHistory.from_json(request_id, (Path(__file__).parent / name).read_text())
    replayer = Replayer(workflows=[RequestWorkflow], interceptors=[Service(AgentServer(strategy))])
    return (await replayer.replay_workflow(history, raise_on_replay_failure=False)).replay_failure


async def test_the_recorded_history_replays_whatever_the_workers_options_are_now():
    assert await replay(TRM(1, 0.1)) is None


async def test_a_worker_of_another_strategy_leaves_the_request_to_others():
    assert "not of a 'cot' one" in str(await replay(ChainOfThought()))


@pytest.mark.parametrize("kind", AGENTS)
async def test_a_history_of_the_first_release_gives_its_result(kind, monkeypatch):
    async def serve(workflow, request):
        last = await serving(workflow, request)
        endings.append((workflow._driver.machine.outcome().answer, workflow._is_stale))
        return last

    (strategy, _, answer), serving, endings = AGENTS[kind], RequestWorkflow._serve, []
    monkeypatch.setattr(RequestWorkflow, "_serve", serve)
    assert await replay(strategy, f"released/{kind}.json", kind) is None
    assert endings == [(answer, False)]
