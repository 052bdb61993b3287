"""The rules of running a request's machines, with no I/O: budgets, calls in flight, nested runs and machines' bugs."""

from asyncio import CancelledError
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from typing import Generic, NamedTuple

from trm_runtime.core import nesting
from trm_runtime.core.checkpoint import Checkpoint
from trm_runtime.core.clocks import Clocks
from trm_runtime.core.directives import Call, CallLLMStream, Directive, Emit, ExecTool
from trm_runtime.core.errors import AgentError, RequestCancelled, RequestFailed, describe
from trm_runtime.core.history import oldest_turns, without_turns
from trm_runtime.core.machine import Machine, Outcome
from trm_runtime.core.messages import (
    Decision,
    Env,
    Gated,
    LLMFailed,
    LLMPartial,
    LLMResult,
    Message,
    Start,
    Stop,
    TimeUp,
    ToolResult,
)
from trm_runtime.core.result import OutputT, Result, result_of
from trm_runtime.core.signals import Signal
from trm_runtime.core.strategy import Strategy
from trm_runtime.core.usage import Budget, Usage, allows_call, tightest

_OUT_OF_BUDGET = Stop("budget_exhausted")
_UNPRICED = (
    "max_cost cannot be kept, since a call's price or usage is unknown. Give the model price=Price(input, output), "
    "or --price, in a new request."
)


class Effects(NamedTuple):
    """`dropped` are the ids of calls under way whose run has ended, though the request goes on."""

    signals: list[Signal]
    calls: list[Call]
    dropped: list[str]


class Driver(Generic[OutputT]):
    """Feeds one request's machines. A run goes by the request's id, or by that of the call that it stands for.

    If it `keeps_checkpoints`, `checkpoint` is the last state that had not failed: a resumed run starts there.
    """

    spares_tools = True  # whose results the budget lets no model read

    def __init__(
        self, strategy: Strategy[OutputT], budget: Budget | None, start: Checkpoint, *, keeps_checkpoints: bool = False
    ) -> None:
        self.strategy, self.budget = strategy, tightest(budget, start.machine._setting.budget)
        self.checkpoint, self._keeps_checkpoints = start, keeps_checkpoints
        self.cause: BaseException | None = None
        self._id = start.machine.request_id
        self._runs = {each.request_id: each for each in (start.machine, *start.children)}
        self._in_flight = {call.call_id: call for call in start.in_flight}
        self._undecided: dict[str, ExecTool] = {}
        self._waiting: dict[str, None] = {}
        self._running: dict[str, Call] = {}
        self._letters: deque[tuple[str, Message]] = deque()
        self._effects, self._now = Effects([], [], []), 0.0
        self._unreturned = ""  # the best answer of a writer that was stopped
        self.clocks = Clocks()
        self.clocks.limit(self._id, self.budget.max_seconds if self.budget else None)
        for call in start.in_flight:
            if call.call_id in self._runs:
                self.clocks.limit(call.call_id, getattr(call, "timeout", None))
            elif isinstance(call, ExecTool) and call._approval == "asked":
                self._ask_for_approval(call)
            else:
                self._waiting[call.call_id] = None

    @property
    def machine(self) -> Machine:
        return self._runs[self._id]

    @machine.setter
    def machine(self, machine: Machine) -> None:
        self._runs[self._id] = machine

    @property
    def calls_under_way(self) -> int:
        return len(self._running)

    @property
    def may_ask(self) -> bool:
        return bool(self._undecided) or self.strategy._may_ask()

    @property
    def _limits_cost(self) -> bool:
        return self.budget is not None and self.budget.max_cost is not None

    def lineage(self, call: Call) -> list[tuple[str, str]]:
        """The id and the name of each nested run around the call, from the outermost in."""
        if (run_id := call._place.parent_call_id) is None or run_id not in self._runs:
            return []
        outer = self._in_flight[run_id]
        return [*self.lineage(outer), (run_id, outer.name if isinstance(outer, ExecTool) else self._runs[run_id].kind)]

    def feed(self, message: Message, now: float, cause: BaseException | None = None) -> Effects:
        """Give a message to the machine that it is for. `cause` is the exception behind it, kept if the run fails."""
        if self.machine.finished:
            return Effects([], [], [])
        self._now, self.cause = now, cause
        if isinstance(message, Stop):
            self._stop(self._id, message)
        elif isinstance(message, Start):
            self._deliver(self._id, message)
        elif isinstance(message, TimeUp):
            self._time_up(message.run_id)
        elif isinstance(message, Decision):
            self._decide(message)
        elif message.call_id not in self._running:
            if isinstance(message, LLMResult):  # it came just as its run ended, and is paid for all the same
                self._charge(self._id, replace(message.reply.usage, calls=1))
        elif isinstance(message, LLMResult) and message.reply.usage.cost is None and self._limits_cost:
            self._charge(self._id, replace(message.reply.usage, calls=1))
            self._unreturned = message.reply.text * getattr(self._running[message.call_id], "is_answer", False)
            self._fail(_UNPRICED, "unknown_price")
        elif isinstance(message, Gated):
            call = self._running.pop(message.call_id)
            assert isinstance(call, ExecTool)
            self._ask_for_approval(call) if message.needs_approval else self._grant(call)
        elif not (isinstance(message, LLMFailed) and self._tries_with_less_history(message)):
            run_id = self._run_of(self._in_flight[message.call_id])
            if isinstance(message, LLMResult | LLMFailed | ToolResult):
                del self._in_flight[message.call_id], self._running[message.call_id]
            self._deliver(run_id, message)
        if not isinstance(message, LLMPartial) or self._waiting or self.machine.finished:
            self._keep_checkpoint()
        return self.advance(now)

    def advance(self, now: float) -> Effects:
        """Start the calls that wait, as far as the budget allows. Those under way finish before it stops the run."""
        self._now = now
        if self._waiting and self._limits_cost and self.machine.usage._is_unpriced:
            self._fail(_UNPRICED, "unknown_price")
            self._keep_checkpoint()
        while not self.machine.finished and not self._start_calls():
            self.cause = None
            if not self._waiting:
                self._fail(_stuck(self.machine), "machine_error")
            elif child := next(filter(self._can_stop_with_an_answer, reversed(self._runs)), None):
                self._stop(child, _OUT_OF_BUDGET, is_final=False)  # its parent may need no more than its checks
            else:
                self._stop(self._id, _OUT_OF_BUDGET)
            self._keep_checkpoint()
        self.clocks.wind(now, self._is_paused)
        effects, self._effects = self._effects, Effects([], [], [])
        return effects

    def abort(self, error: str, error_type: str, now: float, cause: BaseException | None = None) -> Effects:
        """Fail the request for a reason that is not a machine's to decide."""
        if not self.machine.finished:
            self._now, self.cause = now, cause
            self._fail(error, error_type)
            self._keep_checkpoint()
        return self.advance(now)

    def conclude(self, now: float) -> tuple[Result[OutputT], AgentError | None]:
        """The finished machine's result, and the error that it stands for unless it completed."""
        machine, output = self.machine, None
        try:
            outcome, output = machine.outcome(), self.strategy._output(machine)
        except Exception as bug:
            outcome, self.cause = Machine.outcome(machine), bug
            message = f"Reading the result raised {describe(bug)}"
            machine = replace(machine, status="error", termination_reason="error", error=message)
        if machine.status == "completed":
            return result_of(machine, outcome, output, now), None
        if self._unreturned and not outcome.answer:
            outcome = Outcome(self._unreturned, None, outcome.accepted, None, outcome.steps)
        kind = RequestCancelled if machine.termination_reason == "cancelled" else RequestFailed
        result = result_of(machine, outcome, output, now)
        error = kind(machine.error or "The request failed.", result, machine.error_type or "error")
        error.__cause__ = self.cause
        return result, error

    def _run_of(self, call: Call) -> str:
        return call._place.parent_call_id or self._id

    def _start_calls(self) -> bool:
        """Whether any call is under way, or waits for a decision."""
        if budget := self._waiting and self.budget:
            model_calls = sum(isinstance(call, CallLLMStream) for call in self._running.values())
        for call in [self._in_flight[call_id] for call_id in self._waiting]:
            if budget and isinstance(call, CallLLMStream):
                if not allows_call(budget, self.machine.usage, model_calls):
                    continue
                model_calls += 1
            elif budget and self._would_go_unread(call, budget):
                continue
            del self._waiting[call.call_id]
            self._running[call.call_id] = call
            self._effects.calls.append(call)
        return bool(self._running or self._undecided)

    def _would_go_unread(self, call: Call, budget: Budget) -> bool:
        is_for_a_model = isinstance(call, ExecTool) and call._role == "tool" and call._approval is None
        return self.spares_tools and is_for_a_model and not allows_call(budget, self.machine.usage, 0)

    def _ask_for_approval(self, call: ExecTool) -> None:
        self._in_flight[call.call_id] = self._undecided[call.call_id] = replace(call, _approval="asked")
        self._emit_about(call, "approval.requested", arguments=deepcopy(call.arguments))

    def _decide(self, decision: Decision) -> None:
        if (call := self._undecided.pop(decision.call_id, None)) is None:
            return
        if (call.name, call.arguments) != (decision.name, decision.arguments):
            return self._ask_for_approval(call)
        self._emit_about(call, "approval.decided", approved=decision.approved, reason=decision.reason)
        if decision.approved:
            return self._grant(call)
        denial = f"The user denied this call, so it did not run. {decision.reason}".strip()
        self._answer(call, ToolResult(call.call_id, call.name, None, denial))
        self._drain()

    def _grant(self, call: ExecTool) -> None:
        self._open(replace(call, _approval="granted"))
        self._drain()

    def _emit_about(self, call: ExecTool, kind: str, **fields: object) -> None:
        self._emit(self._run_of(call), Signal(kind, self._id, call_id=call.call_id, name=call.name, **fields))

    def _is_paused(self, run_id: str) -> bool:
        def has(calls: Iterable[str]) -> bool:
            return any(call_id.startswith(f"{run_id}:") for call_id in calls)

        return has(self._undecided) and not has(self._running)

    def _time_up(self, run_id: str) -> None:
        self.clocks.forget(run_id)
        if run_id == self._id:
            self._stop(run_id, _OUT_OF_BUDGET)
        elif child := self._runs.get(run_id):
            error = f"TimeoutError: timed out after {getattr(self._in_flight[run_id], 'timeout', 0):g} seconds"
            self._take(run_id, *child.fail(error, error_type="timeout")._hand_out(self._now))
            self._drain()

    def _deliver(self, run_id: str, message: Message, *, is_final: bool = False) -> None:
        self._letters.append((run_id, message))
        self._drain(is_final=is_final)

    def _drain(self, *, is_final: bool = False) -> None:
        """Deliver each letter, and whatever follows from it: children start, and one that ends answers its parent."""
        while self._letters and not self.machine.finished:
            run_id, message = self._letters.popleft()
            if run_id not in self._runs or (is_final and isinstance(message, Start)):
                continue
            try:
                self._take(run_id, *self._runs[run_id].update(message, Env(self._now)))
            except (Exception, SystemExit, CancelledError) as error:  # the last two would end or stall the runtime
                self.cause = error
                self._fail(f"The machine raised {describe(error)}", "machine_error")

    def _take(self, run_id: str, machine: Machine, directives: Iterable[Directive]) -> None:
        before, self._runs[run_id] = self._runs[run_id].usage, machine
        outer = None if run_id == self._id else self._in_flight[run_id]
        if outer and machine.usage is not before:
            self._charge(self._run_of(outer), machine.usage - before)
        if machine.finished:
            self.clocks.forget(run_id)
            self._drop_calls_of(run_id)
        for directive in directives:
            if isinstance(directive, Emit):
                self._emit(run_id, directive.signal)
            elif not machine.finished:
                self._open(nesting.placed(directive, outer) if outer else directive)
        if outer and machine.finished:
            self._return(outer, self._runs.pop(run_id))
        elif outer and not (machine.pending_calls or machine.pending_functions):
            self._fail(_stuck(machine), "machine_error")

    def _emit(self, run_id: str, signal: Signal) -> None:
        self._effects.signals.append(signal if run_id == self._id else nesting.as_nested(signal, self._id, run_id))

    def _open(self, call: Call) -> None:
        self._in_flight[call.call_id] = call
        if not (nested := self.strategy._nested_for(call)) or self.strategy._gate_for(call):
            if isinstance(call, CallLLMStream) and call.strategy is not None:
                raise LookupError(f"the strategy has no nested strategy named {call.strategy!r}")
            self._waiting[call.call_id] = None
            return
        try:
            self._runs[call.call_id], start = nesting.child_of(self._runs[self._run_of(call)], call, nested.machine)
        except ValueError as error:
            if not isinstance(call, ExecTool):
                raise
            return self._answer(call, ToolResult(call.call_id, call.name, None, describe(error)))
        self.clocks.limit(call.call_id, getattr(call, "timeout", None))
        self._letters.append((call.call_id, start))

    def _return(self, call: Call, child: Machine) -> None:
        if nesting.fails_the_request(call, child):
            self._fail(child.error or "", child.error_type or "error")
        elif child.status == "error" and child.termination_reason in ("cancelled", "budget_exhausted"):
            del self._in_flight[call.call_id]  # its parent is stopped next
            self._note_unreturned(call, child)
        else:
            self._answer(call, nesting.answer_of(call, child))

    def _answer(self, call: Call, message: LLMResult | ToolResult) -> None:
        del self._in_flight[call.call_id]
        if isinstance(message, ToolResult):
            self._emit(self._run_of(call), Signal("tool.result", self._id, **vars(message)))
        self._letters.append((self._run_of(call), message))

    def _note_unreturned(self, call: Call, child: Machine) -> None:
        if isinstance(call, CallLLMStream) and call.is_answer:
            with suppress(Exception):  # a bug there must not hide why the request ended
                self._unreturned = child.outcome().answer or self._unreturned

    def _charge(self, run_id: str, usage: Usage) -> None:
        """A run's usage includes its children's."""
        self._runs[run_id] = replace(self._runs[run_id], usage=self._runs[run_id].usage + usage)
        if run_id != self._id:
            self._charge(self._run_of(self._in_flight[run_id]), usage)

    def _calls_of(self, run_id: str) -> list[Call]:
        return [call for call in self._in_flight.values() if self._run_of(call) == run_id]

    def _drop_calls_of(self, run_id: str) -> None:
        for call in self._calls_of(run_id):
            if child := self._runs.get(call.call_id):
                self._drop_calls_of(call.call_id)
                self._note_unreturned(call, child)
                if child.status != "idle" and not child.finished:
                    ended = child.fail("Its parent has ended.", "cancelled")._hand_out(self._now)[1]
                    for each in ended:
                        assert isinstance(each, Emit)
                        self._emit(call.call_id, each.signal)
                del self._runs[call.call_id]
                self.clocks.forget(call.call_id)
            elif asked := self._undecided.pop(call.call_id, None):
                self._emit_about(asked, "approval.decided", approved=None, reason="")
            elif self._running.pop(call.call_id, None):
                self._effects.dropped.append(call.call_id)
            self._waiting.pop(call.call_id, None)
            del self._in_flight[call.call_id]

    def _stop(self, run_id: str, stop: Stop, *, is_final: bool = True) -> None:
        """Children first, since one may end with an answer for its parent."""
        for call in self._calls_of(run_id) if len(self._runs) > 1 else ():
            if call.call_id in self._runs and self._runs[call.call_id].status != "idle":
                self._stop(call.call_id, stop)
        if (machine := self._runs.get(run_id)) and machine.status == "idle":
            self._take(run_id, *machine._fail_as_stopped(stop)._hand_out(self._now))
        elif machine:
            self._deliver(run_id, stop, is_final=is_final)

    def _can_stop_with_an_answer(self, run_id: str) -> bool:
        with suppress(Exception):  # the real stop reports it
            return run_id != self._id and self._runs[run_id].update(_OUT_OF_BUDGET)[0].status == "completed"
        return False

    def _fail(self, error: str, error_type: str) -> None:
        if not self.machine.finished:
            self._take(self._id, *self.machine.fail(error, error_type=error_type)._hand_out(self._now))

    def _tries_with_less_history(self, failure: LLMFailed) -> bool:
        setting, sent = self.machine._setting, self._running[failure.call_id]
        if failure.error_type != "context_length" or not setting.trims_history or not isinstance(sent, CallLLMStream):
            return False
        if sent is self._in_flight[sent.call_id]:  # or else it was trimmed while it ran, for another call's sake
            turns = oldest_turns(setting.history)
            if without_turns(sent.messages, turns) is sent.messages:
                return False
            for run_id, machine in self._runs.items():
                shorter = replace(machine._setting, history=without_turns(machine._setting.history, turns))
                self._runs[run_id] = replace(machine, _setting=shorter)
            for call in self._in_flight.values():
                if isinstance(call, CallLLMStream):
                    self._in_flight[call.call_id] = replace(call, messages=without_turns(call.messages, turns))
            count = sum(each.role == "user" for each in turns) or 1
            self._emit(self._id, Signal("history.trimmed", self._id, call_id=sent.call_id, turns=count))
        self._charge(self._run_of(sent), replace(failure.usage, calls=0))
        self._waiting[self._running.pop(sent.call_id).call_id] = None
        return True

    def _keep_checkpoint(self) -> None:
        if not self._keeps_checkpoints:
            return
        machine, *children = self._runs.values()
        if machine.status == "error":
            # A resumed run makes the failed call again, but its tokens stay spent.
            before = self.checkpoint.machine
            spent = replace(machine.usage, calls=before.usage.calls)
            self.checkpoint = replace(self.checkpoint, machine=replace(before, usage=spent))
        else:
            self.checkpoint = Checkpoint(machine, tuple(self._in_flight.values()), tuple(children))


def _stuck(machine: Machine) -> str:
    return f"{type(machine).__name__} is stuck in {machine.status!r}: it waits, but on no call."
