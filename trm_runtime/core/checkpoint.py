"""All that a run needs to carry on, and its form in JSON."""

from dataclasses import dataclass
from typing import Any

from trm_runtime.core.directives import Call, CallLLMStream, ExecTool
from trm_runtime.core.machine import Machine, adapter
from trm_runtime.core.strategy import Strategy


@dataclass(frozen=True)
class Checkpoint:
    """A child is a nested run's machine. Its `request_id` is the id of the call that it stands for."""

    machine: Machine
    in_flight: tuple[Call, ...] = ()
    children: tuple[Machine, ...] = ()

    def calls_to_maps(self) -> list[dict[str, Any]]:
        children = {child.request_id: {"machine": child.to_map()} for child in self.children}
        return [call_to_map(call) | children.get(call.call_id, {}) for call in self.in_flight]


class Mismatch(Exception):
    """The strategy lacks something that the stored run was started with. The message says what."""


def restore(strategy: Strategy[Any], snapshot: dict[str, Any], calls: list[dict[str, Any]]) -> Checkpoint:
    machine, in_flight = _machine(strategy, snapshot), tuple(map(call_from_map, calls))
    children = []
    for call, stored in zip(in_flight, calls, strict=True):
        if "machine" in stored:
            if not (nested := strategy._nested_for(call)):
                raise Mismatch(f"the nested strategy {call._target}")
            children.append(_machine(nested, stored["machine"]))
    return Checkpoint(machine, in_flight, tuple(children))


def _machine(strategy: Strategy[Any], snapshot: dict[str, Any]) -> Machine:
    if snapshot["kind"] != strategy.machine.kind:
        raise Mismatch(f"the {snapshot['kind']} strategy, not {strategy.machine.kind}")
    machine = type(strategy.machine).from_map(snapshot)
    if difference := strategy._difference(machine):
        raise Mismatch(difference)
    return machine


def call_to_map(call: Call) -> dict[str, Any]:
    kind = ExecTool if isinstance(call, ExecTool) else CallLLMStream
    return {"directive": kind.__name__, **adapter(kind).dump_python(call, mode="json")}


def call_from_map(data: dict[str, Any]) -> Call:
    call: Call = adapter(ExecTool if data["directive"] == "ExecTool" else CallLLMStream).validate_python(data)
    return call
