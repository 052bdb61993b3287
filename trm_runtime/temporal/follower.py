"""A client's end of one request: it reads the workflow's history into a handle."""

import asyncio
import logging
import time
from contextlib import suppress
from typing import Any

from temporalio.api.common.v1 import Payloads
from temporalio.api.enums.v1 import PendingActivityState, PendingWorkflowTaskState
from temporalio.api.history.v1 import HistoryEvent
from temporalio.common import RawValue, WorkflowIDReusePolicy
from temporalio.converter import ActivitySerializationContext, SerializationContext, WorkflowSerializationContext
from temporalio.exceptions import WorkflowAlreadyStartedError
from temporalio.service import RPCError, RPCStatusCode

from trm_runtime.core.errors import AgentError, InvalidRequest, RequestCancelled, RequestFailed, describe
from trm_runtime.core.request import Request, difference
from trm_runtime.core.result import Result
from trm_runtime.core.signals import Signal
from trm_runtime.core.strategy import Strategy
from trm_runtime.server.handle import RequestHandle, Status
from trm_runtime.telemetry import observe_request
from trm_runtime.temporal.cluster import Cluster, ClusterError
from trm_runtime.temporal.payloads import CALL, WORKFLOW, pack, unpack, unpack_request
from trm_runtime.temporal.reports import Report, cut_short, read_result

logger = logging.getLogger("trm_runtime.temporal")
_QUIET_SECONDS, _WARN_EVERY_SECONDS, _CANCEL_SECONDS = 5, 60, 4
# A request's span holds what its machine emits. These come from the runtime, and calls have spans of their own.
_NOT_EMITTED = (".query", "llm.retry", "llm.response", "tool.result")


class Follower:
    """Cancelling its task ends the following, and leaves the request running."""

    def __init__(
        self, cluster: Cluster, strategy: Strategy[Any] | None, request: Request, plain: dict[str, Any] | None
    ) -> None:
        """`plain` is the request as it is sent, or `None` to follow one that exists."""
        request_id, self._request = request.start.request_id, request
        self.handle: RequestHandle[Any] = RequestHandle(request_id, self._ask_to_cancel)
        self._cluster, self._strategy, self._id = cluster, strategy, request_id
        self._loop = asyncio.get_running_loop()
        self._cancelled, self._news = False, False
        self._woken = asyncio.Event()
        self._report: Report | None = None
        self._observer = observe_request(cluster.task_queue, request.start) if plain else None
        self._started_here = False  # only then do its steps count in this process's metrics
        # Set once the server has the request; to the error, if that did not work.
        self.opened: asyncio.Future[Exception | None] = self._loop.create_future()
        self.task = self._loop.create_task(self._run(plain))

    def _ask_to_cancel(self) -> None:
        self._cancelled = True
        with suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(self._woken.set)

    async def _run(self, request: dict[str, Any] | None) -> None:
        try:
            await self._open(request)
        except (Exception, asyncio.CancelledError) as error:
            closed = ClusterError(f"The client closed before the server confirmed request {self._id}.")
            if self._observer:
                self._observer.end("rejected", error if isinstance(error, AgentError) else closed)
            return self.opened.set_result(error if isinstance(error, Exception) else closed)
        self.opened.set_result(None)
        reading = asyncio.create_task(self._read())
        reading.add_done_callback(lambda _: self._woken.set())
        try:
            with suppress(asyncio.CancelledError):
                await self._watch()
            if self._cancelled and self.handle._outcome is None:
                await self._cancel(reading)
        except ClusterError as error:
            self._disconnect(f"{error} The cancel did not arrive.")
        finally:
            reading.cancel()
            self._disconnect("The client was closed.")

    async def _open(self, request: dict[str, Any] | None) -> None:
        async with self._cluster.reach() as client:
            self._client, self._workflow = client, client.get_workflow_handle(self._id)
            if request:
                with suppress(WorkflowAlreadyStartedError):
                    once, queue = WorkflowIDReusePolicy.REJECT_DUPLICATE, self._cluster.task_queue
                    given = pack(request | {"trace": self._observer and self._observer.trace_headers()})
                    await client.start_workflow(WORKFLOW, given, id=self._id, task_queue=queue, id_reuse_policy=once)
                    self._started_here = True
                    return
            try:
                first = await anext(self._workflow.fetch_history_events(page_size=1))
            except RPCError as error:
                if error.status != RPCStatusCode.NOT_FOUND:
                    raise
                raise InvalidRequest(f"Request {self._id} is unknown at {self._cluster.address}.") from None
        started = first.workflow_execution_started_event_attributes
        if (started.workflow_type.name, started.task_queue.name) != (WORKFLOW, self._cluster.task_queue):
            raise InvalidRequest(f"The id {self._id} belongs to another workflow or task queue.")
        known = unpack_request(await self._decode(started.input), self._id)
        if name := difference(self._request, known.start, known.setting):
            raise InvalidRequest(f"Request {self._id} has a different {name}. Use a new id.")
        if self._request.deps is not None and request and request["deps"] != known.deps:
            raise InvalidRequest(f"Request {self._id} has different deps. Use a new id.")
        self._request = known

    async def _watch(self) -> None:
        """Wait for the end or a cancel. A request may wait for a worker without limit, but not in silence."""
        while not self._woken.is_set():
            self._news = False
            with suppress(TimeoutError):
                async with asyncio.timeout(_QUIET_SECONDS):
                    await self._woken.wait()
            if not self._news and not self._woken.is_set():
                with suppress(ClusterError):  # the reading reports that
                    await self._warn_if_unserved()

    async def _warn_if_unserved(self) -> None:
        cluster, now = self._cluster, time.monotonic()
        if now < cluster.next_look:  # one look serves all of a client's requests
            return
        cluster.next_look = now + _QUIET_SECONDS / 2
        async with cluster.reach():
            now_doing = (await self._workflow.describe()).raw_description
        waits = {each.state for each in now_doing.pending_activities} == {
            PendingActivityState.PENDING_ACTIVITY_STATE_SCHEDULED
        }
        if (
            waits
            or now_doing.pending_workflow_task.state == PendingWorkflowTaskState.PENDING_WORKFLOW_TASK_STATE_SCHEDULED
        ):
            cluster.next_look = now + _WARN_EVERY_SECONDS
            logger.warning(
                "No worker is free on %s, so request %s waits. Start one with `trm worker`.", cluster, self._id
            )

    async def _cancel(self, reading: asyncio.Task[None]) -> None:
        async def send() -> None:
            async with self._cluster.reach():
                try:
                    await self._workflow.cancel()
                except RPCError as error:
                    if error.status != RPCStatusCode.NOT_FOUND:  # it has ended already
                        raise

        try:
            await send()
        except asyncio.CancelledError:  # the program is ending, and the run must not outlive its cancel
            await send()
        # The server keeps the cancel for the next worker, so the caller need not wait for one.
        with suppress(asyncio.CancelledError):
            await asyncio.wait([reading], timeout=_CANCEL_SECONDS)
        self._give_up("The request was cancelled.", "cancelled")

    async def _read(self) -> None:
        try:
            async for event in self._workflow.fetch_history_events(wait_new_event=True):
                # A request's first two events are the server's own, and no sign of a worker.
                self._news = self._news or event.event_id > 2
                await self._take(event)
        except RPCError as error:
            self._disconnect(f"The Temporal server at {self._cluster.address} was lost: {error.message}.")
        except Exception as error:
            self._give_up(f"The request's result cannot be read: {describe(error)}", "error")
        else:
            self._give_up("Temporal ended the request: it was terminated or timed out there.", "terminated")

    async def _take(self, event: HistoryEvent) -> None:
        match event.WhichOneof("attributes"):
            case "activity_task_scheduled_event_attributes":
                scheduled = event.activity_task_scheduled_event_attributes
                context = ActivitySerializationContext(
                    namespace=self._client.namespace,
                    workflow_id=self._id,
                    workflow_type=WORKFLOW,
                    activity_type=CALL,
                    activity_id=scheduled.activity_id,
                    activity_task_queue=self._cluster.task_queue,
                    is_local=False,
                )
                if report := (await self._decode(scheduled.input, context))["report"]:
                    self._publish(report)
            case "workflow_task_failed_event_attributes":
                if problem := event.workflow_task_failed_event_attributes.failure.message:
                    logger.warning("A worker failed on request %s, and Temporal tries again: %.300s", self._id, problem)
            case "workflow_execution_completed_event_attributes":
                self._finish(await self._decode(event.workflow_execution_completed_event_attributes.result))
            case "workflow_execution_failed_event_attributes":
                failure = event.workflow_execution_failed_event_attributes.failure
                if (info := failure.application_failure_info).details.payloads:
                    self._finish(await self._decode(info.details))
                else:
                    self._give_up(failure.message, info.type or "error")

    async def _decode(self, payloads: Payloads, context: SerializationContext | None = None) -> Any:
        context = context or WorkflowSerializationContext(namespace=self._client.namespace, workflow_id=self._id)
        values = await self._client.data_converter.with_context(context).decode(payloads.payloads, [RawValue])
        return unpack(values[0])

    def _publish(self, report: Report) -> None:
        observer = self._observer if self._started_here else None
        if observer and self._report is None:
            observer.begin()
        self._report, self.handle._status = report, "running"
        for fields in report["signals"]:
            is_short = "answer" in fields and fields["answer"] is None and fields["type"].endswith(".complete")
            signal = Signal.from_map(fields | {"answer": report["result"]["answer"]} if is_short else fields)
            self.handle._publish(signal)
            if observer and not signal.type.endswith(_NOT_EMITTED):
                observer.signal(signal)

    def _finish(self, report: Report) -> None:
        self._publish(report)
        result, ending = read_result(report, self._strategy, self._request), report["machine"]
        if "state" not in report:
            logger.warning("The last machine of request %s is too large or not JSON, so `state` is partial.", self._id)
        if ending["status"] == "completed":
            self._resolve("completed", result)
        elif result.termination_reason == "cancelled":
            self._resolve("cancelled", RequestCancelled(ending["error"], result, ending["error_type"]))
        else:
            self._resolve("failed", RequestFailed(ending["error"], result, ending["error_type"]))

    def _disconnect(self, cause: str) -> None:
        self._give_up(f"{cause} Request {self._id} may go on: ask for it by its id.", "disconnected")

    def _give_up(self, message: str, reason: str) -> None:
        if self.handle._outcome is not None:
            return
        self.handle._publish(Signal("request.error", self._id, reason=reason, message=message))
        partial = cut_short(
            self._report, self._strategy, self._request, "cancelled" if reason == "cancelled" else "error"
        )
        if reason == "invalid":
            self._resolve("rejected", InvalidRequest(message))
        elif reason == "cancelled":
            self._resolve("cancelled", RequestCancelled(message, partial, reason))
        else:
            self._resolve("failed", RequestFailed(message, partial, reason))

    def _resolve(self, status: Status, outcome: Result[Any] | AgentError) -> None:
        if self._observer:
            self._observer.end(status, outcome)
        self.handle._resolve(status, outcome)
