"""A worker: it holds the models, their keys and the user's functions."""

import asyncio
import logging
from datetime import timedelta
from typing import Any

from temporalio import activity
from temporalio.api.workflowservice.v1 import DescribeNamespaceRequest
from temporalio.client import Client
from temporalio.common import RawValue
from temporalio.exceptions import ApplicationError, ApplicationErrorCategory
from temporalio.worker import Interceptor, Worker, WorkflowInterceptorClassInput

from trm_runtime.core.checkpoint import call_from_map
from trm_runtime.core.directives import ExecTool
from trm_runtime.core.errors import InvalidRequest, describe
from trm_runtime.core.messages import LLMResult
from trm_runtime.core.options import require_count
from trm_runtime.core.request import require_text
from trm_runtime.models.choice import PhaseModels
from trm_runtime.server.agent import AgentPool, AgentServer
from trm_runtime.server.calls import ModelCall, run_function
from trm_runtime.server.mailbox import Letter
from trm_runtime.telemetry import join_request
from trm_runtime.temporal.cluster import DEFAULT_QUEUE, Cluster, ClusterError
from trm_runtime.temporal.payloads import (
    CALL,
    MAX_PAYLOAD,
    OPEN,
    pack,
    pack_strategy,
    size,
    too_large,
    unpack,
    unpack_request,
    unpack_strategy,
)
from trm_runtime.temporal.workflow import STRATEGY, RequestWorkflow

logger = logging.getLogger("trm_runtime.temporal")
_HEARTBEAT = timedelta(seconds=1)  # also how soon a call hears that it was cancelled


class Service(Interceptor):
    """One agent's activities. As an interceptor, it tells workflows which classes their machines have."""

    def __init__(self, agent: AgentServer[Any] | AgentPool[Any]) -> None:
        if not isinstance(agent, AgentServer | AgentPool):
            raise ValueError(f"A worker serves an AgentServer or an AgentPool, not a {type(agent).__name__}.")
        options, machine = agent.options, agent.strategy.machine
        if options["store"] is not None:
            raise ValueError("A worker cannot use a store, since Temporal keeps its runs. Give it an agent with none.")
        try:
            self._idle = unpack_strategy(unpack(pack(pack_strategy(agent.strategy))), agent.strategy).machine
        except Exception as error:
            raise ValueError(f"{type(machine).__name__} must hold only JSON values: {describe(error)}") from error
        self._strategy, self._budget = agent.strategy, options["budget"]
        self.models = PhaseModels(agent.strategy, options["model"], options["phase_models"])

    def workflow_interceptor_class(self, input: WorkflowInterceptorClassInput) -> None:
        input.unsafe_extern_functions[STRATEGY] = lambda: self._strategy

    @activity.defn(name=OPEN)
    async def open(self, raw: RawValue) -> RawValue:
        try:
            request = unpack(raw)
            require_text("question", request["question"])
            if theirs := request.get("machine"):
                self._require_same(theirs)
            strategy = unpack_request(request, "").strategy_from(self._strategy)
        except Exception as error:
            return pack({"refusal": describe(error)})
        return pack(pack_strategy(strategy) | {"budget": self._budget})

    def _require_same(self, snapshot: dict[str, Any]) -> None:
        ours, differing = self._idle, ["kind"]
        if snapshot["kind"] == ours.kind:
            theirs = vars(ours.from_map(snapshot))
            differing = [name for name, value in vars(ours).items() if theirs[name] != value]
        if differing:
            raise InvalidRequest(
                f"The workers' {ours.kind} strategy differs from the client's in {', '.join(differing)}. "
                "Give the client the same one or none, or use another task queue."
            )

    @activity.defn(name=CALL)
    async def call(self, raw: RawValue) -> RawValue:
        beating = asyncio.create_task(_beat())
        try:
            answer = pack([_to_map(letter) for letter in await self._letters(unpack(raw))])
        except asyncio.CancelledError:  # its request has ended, or this worker stops: no cause for a traceback
            raise ApplicationError("The call was stopped", category=ApplicationErrorCategory.BENIGN) from None
        except BaseException as error:
            raise ApplicationError(f"The call raised {describe(error)}", type="error", non_retryable=True) from None
        finally:
            beating.cancel()
        if size(answer) > MAX_PAYLOAD:
            message = too_large("A call's result", size(answer), MAX_PAYLOAD)
            raise ApplicationError(message, type="too_large", non_retryable=True)
        return answer

    async def _letters(self, given: dict[str, Any]) -> list[Letter]:
        call, request_id = call_from_map(given["call"]), activity.info().workflow_id or ""
        join_request(activity.info().task_queue, given.get("trace"))
        if isinstance(call, ExecTool):
            return [await run_function(call, request_id, self._strategy, given.get("deps"))]
        retries: list[Letter] = []
        model_call = ModelCall(call, request_id, lambda letter: retries.append(letter) if letter.message else None)
        last = await model_call.run(self.models)
        return [*retries, last]


def _to_map(letter: Letter) -> dict[str, Any]:
    kind = LLMResult if isinstance(letter.message, LLMResult) else type(letter.message)
    return {"type": kind.__name__, "message": letter.message, "signal": letter.signal and letter.signal.to_map()}


async def _beat() -> None:
    while True:
        await asyncio.sleep(_HEARTBEAT.total_seconds())
        activity.heartbeat()


async def run_worker(
    server: str | Client,
    agent: AgentServer[Any] | AgentPool[Any],
    *,
    task_queue: str = DEFAULT_QUEUE,
    concurrency: int = 100,
) -> None:
    """Serve requests with the agent's strategy, models and budget, `concurrency` calls at a time, until cancelled.

    After a cancel, calls under way have ten seconds to finish. Other workers take over the rest.
    """
    require_count("concurrency", concurrency)
    cluster, service = Cluster(server, task_queue, "WARN"), Service(agent)
    async with cluster.reach() as client:
        await client.workflow_service.describe_namespace(DescribeNamespaceRequest(namespace=client.namespace))
    logger.info("Serving %s on %s", agent.options["name"], cluster)
    try:
        await Worker(
            client,
            task_queue=task_queue,
            workflows=[RequestWorkflow],
            activities=[service.open, service.call],
            interceptors=[service],
            max_concurrent_activities=concurrency,
            max_heartbeat_throttle_interval=_HEARTBEAT,
            sticky_queue_schedule_to_start_timeout=timedelta(seconds=2),  # how long a dead worker keeps its requests
            graceful_shutdown_timeout=timedelta(seconds=10),
        ).run()
    except RuntimeError as error:
        raise ClusterError(f"The worker on {cluster} stopped: {error}") from error
    finally:
        await service.models.aclose()
