"""A request as a workflow. A change to the order of its commands breaks the requests that are running."""

import asyncio
from collections import deque
from datetime import timedelta
from typing import Any

from temporalio import workflow
from temporalio.common import RawValue, RetryPolicy
from temporalio.exceptions import ActivityError, ApplicationError

from trm_runtime.core.checkpoint import Checkpoint, call_to_map
from trm_runtime.core.directives import Call, ExecTool
from trm_runtime.core.driver import Driver, Effects
from trm_runtime.core.errors import AgentError, describe
from trm_runtime.core.machine import adapter
from trm_runtime.core.messages import LLMFailed, LLMPartial, LLMResult, LLMRetry, Message, Stop, ToolResult
from trm_runtime.core.signals import Signal
from trm_runtime.core.usage import Budget
from trm_runtime.temporal import payloads
from trm_runtime.temporal.payloads import pack, size, too_large, unpack, unpack_request, unpack_strategy
from trm_runtime.temporal.reports import pack_last, write_report

STRATEGY = "trm.strategy"
_MESSAGES = {kind.__name__: kind for kind in (LLMRetry, LLMResult, LLMFailed, ToolResult)}
# An activity reports every error as its result, so Temporal retries only a call whose worker was lost.
_LOST_WORKERS = RetryPolicy(initial_interval=timedelta(seconds=0.1), maximum_attempts=5)


class Fault(Exception):
    """Fails the request. Its arguments are the message and the reason."""


# A machine is pure by contract, and the sandbox would import the user's modules again for every request.
@workflow.defn(name=payloads.WORKFLOW, sandboxed=False)
class RequestWorkflow:
    _driver: Driver[Any]
    _trace: dict[str, str] | None
    _deps: Any

    def __init__(self) -> None:
        self._mailbox: deque[Signal | Message | Fault] = deque()
        self._unreported: list[Signal] = []
        self._calls: dict[str, asyncio.Task[None]] = {}
        self._unscheduled: dict[str, Call] = {}

    @workflow.run
    async def run(self, request: RawValue) -> RawValue:
        serving = asyncio.create_task(self._serve(request))
        while not serving.done():
            try:
                await asyncio.shield(serving)
            except asyncio.CancelledError:
                self._mailbox.append(Stop("cancelled"))
        return serving.result()

    async def _serve(self, request: RawValue) -> RawValue:
        await self._open(request)
        driver = self._driver
        while not driver.machine.finished:
            await workflow.wait_condition(lambda: bool(self._mailbox))
            while self._mailbox and not driver.machine.finished:
                self._receive(self._mailbox.popleft())
            calls, self._unscheduled = list(self._unscheduled.values()), {}
            if calls and not driver.machine.finished:
                try:
                    self._schedule(calls)
                except Fault as fault:
                    self._receive(fault)
        # Calls still under way learn from their next heartbeat that the workflow has closed.
        try:
            last = pack_last(write_report(driver, self._unreported, workflow.time()), driver.machine)
        except Exception as bug:
            raise ApplicationError(f"Reporting the result raised {describe(bug)}", type="machine_error") from None
        if (ending := unpack(last)["machine"])["status"] == "completed":
            return last
        raise ApplicationError(describe(AgentError(ending["error"]))[:1000], last, type=ending["error_type"])

    async def _open(self, request: RawValue) -> None:
        # The options come through the history, so a replay is deaf to what has changed on the worker since.
        options = unpack(
            await workflow.execute_local_activity(
                payloads.OPEN, request, result_type=RawValue, start_to_close_timeout=timedelta(seconds=10)
            )
        )
        if "refusal" in options:
            raise ApplicationError(options["refusal"], type="invalid")
        strategy = unpack_strategy(options, workflow.extern_functions()[STRATEGY]())
        plain = unpack(request)
        asked = unpack_request(plain, workflow.info().workflow_id)
        self._trace, self._deps, start = plain.get("trace"), asked.deps, asked.start
        budget = options["budget"] and Budget(**options["budget"])
        self._driver = Driver(strategy, budget, Checkpoint(asked.idle_machine(strategy)))
        self._unreported.append(Signal(f"{strategy.machine.kind}.query", start.request_id, question=start.question))
        self._mailbox.append(start)
        if (budget := self._driver.budget) and budget.max_seconds:
            self._timer = asyncio.create_task(self._stop_after(budget.max_seconds))

    async def _stop_after(self, seconds: float) -> None:
        await workflow.sleep(seconds)
        self._mailbox.append(Stop("budget_exhausted"))

    def _receive(self, letter: Signal | Message | Fault) -> None:
        effects: Effects
        if isinstance(letter, Signal):
            effects = Effects([letter], [], [])
        elif isinstance(letter, Fault):
            effects = self._driver.abort(letter.args[0], letter.args[1], workflow.time())
        else:
            effects = self._driver.feed(letter, workflow.time())
        self._unreported += effects.signals
        self._unscheduled |= {call.call_id: call for call in effects.calls}
        for call_id in () if self._driver.machine.finished else effects.dropped:
            if not self._unscheduled.pop(call_id, None) and (task := self._calls.pop(call_id, None)):
                task.cancel()

    def _schedule(self, calls: list[Call]) -> None:
        """Start all of these calls or none. The first carries the report for clients."""
        try:
            report = write_report(self._driver, self._unreported, workflow.time())
            inputs = [
                pack(
                    {"call": call_to_map(call), "report": None if number else report, "trace": self._trace}
                    | ({"deps": self._deps} if isinstance(call, ExecTool) else {})
                )
                for number, call in enumerate(calls)
            ]
        except Exception as bug:
            raise Fault(f"The machine gave a value that is not JSON: {describe(bug)}", "machine_error") from None
        info, pending, sizes = workflow.info(), self._driver.calls_under_way, list(map(size, inputs))
        for what, amount, limit, unit in (
            ("The next call", max(sizes), payloads.MAX_PAYLOAD, "bytes"),
            ("The next calls", sum(sizes), payloads.MAX_STEP, "bytes"),
            ("The next step", pending, payloads.MAX_PENDING, "calls at once"),
            ("The request's history", info.get_current_history_size() + sum(sizes), payloads.MAX_HISTORY, "bytes"),
            ("The request's history", info.get_current_history_length() + 6 * pending, payloads.MAX_EVENTS, "events"),
        ):
            if amount > limit:
                raise Fault(too_large(what, amount, limit, unit), "too_large")
        self._unreported = []
        for call, given in zip(calls, inputs, strict=True):
            self._calls[call.call_id] = asyncio.create_task(self._carry_out(call, given))

    async def _carry_out(self, call: Call, given: RawValue) -> None:
        try:
            answer = await workflow.execute_activity(
                payloads.CALL,
                given,
                result_type=RawValue,
                start_to_close_timeout=timedelta(days=365),  # a call's time limits are the model's and the tool's
                heartbeat_timeout=timedelta(seconds=8),
                retry_policy=_LOST_WORKERS,
            )
            self._post(call, unpack(answer))
        except ActivityError as error:
            if call.call_id not in self._calls:  # it was dropped, and the request goes on
                return
            if isinstance(cause := error.cause, ApplicationError) and cause.non_retryable:
                self._mailbox.append(Fault(cause.message, cause.type))
            else:
                message = f"Call {call.call_id} lost its worker {_LOST_WORKERS.maximum_attempts} times: {cause}."
                self._mailbox.append(Fault(f"{message} See the workers' logs.", "worker_lost"))
        except ValueError as bug:
            self._mailbox.append(Fault(f"The call's result cannot be read: {describe(bug)}", "error"))
        self._calls.pop(call.call_id, None)

    def _post(self, call: Call, letters: list[dict[str, Any]]) -> None:
        for letter in letters:
            message = adapter(_MESSAGES[letter["type"]]).validate_python(letter["message"])
            if isinstance(message, LLMResult) and not isinstance(call, ExecTool):
                message = call.result_type(**vars(message))
                if self._driver.strategy._reacts_to_tokens():
                    self._mailbox.append(LLMPartial(call.call_id, message.reply.text))
            if letter["signal"]:
                self._mailbox.append(Signal.from_map(letter["signal"]))
            self._mailbox.append(message)
