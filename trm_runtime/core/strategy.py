"""A way to reason: an idle machine, plus the functions and the strategies that it may call."""

import copy
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, Generic, cast

from trm_runtime.core.directives import Call, ExecTool
from trm_runtime.core.errors import InvalidRequest
from trm_runtime.core.machine import Machine
from trm_runtime.core.messages import LLMPartial
from trm_runtime.core.options import require_functions, require_type
from trm_runtime.core.result import OutputT

MAX_DEPTH = 8
Gate = Callable[[str, dict[str, Any]], Awaitable[bool]]  # whether a call of this name and these arguments must wait


class Strategy(Generic[OutputT]):
    """`functions` are what the machine reaches with `call`: sync or async, with JSON arguments and results.

    `strategies` run nested in it: in a model's place with `ask(..., strategy=name)`, or as a tool with `call`.
    """

    _strategies: Mapping[str, "Strategy[Any]"] = MappingProxyType({})
    _gates: Mapping[str, Gate] = MappingProxyType({})
    _closables: tuple[object, ...] = ()
    _depth = 0

    def __init__(
        self,
        machine: Machine,
        functions: Mapping[str, Callable[..., Any]] | None = None,
        *,
        strategies: Mapping[str, "Strategy[Any] | Machine"] | None = None,
    ) -> None:
        if not isinstance(machine, Machine) or machine.status != "idle":
            raise ValueError("strategy must be a Strategy, such as TRM(), or an idle Machine.")
        self.machine = machine
        self.functions = dict(functions or {})
        require_functions("functions", self.functions.values())
        require_type("strategies", strategies, Mapping, optional=True)
        self._strategies = {name: as_strategy(each)._with_checks(()) for name, each in (strategies or {}).items()}
        self._depth = max((each._depth + 1 for each in self._strategies.values()), default=0)
        if self._depth > MAX_DEPTH:
            raise ValueError(f"Strategies are nested {self._depth} deep, and the limit is {MAX_DEPTH}.")
        if both := self._strategies.keys() & self.functions.keys():
            raise ValueError(f"{min(both)} names both a function and a strategy.")

    def _owner_of(self, call: Call) -> "Strategy[Any] | None":
        """The strategy, this one or a nested one, whose machine made the call."""
        owner: Strategy[Any] | None = self
        for name in call._place.path:
            owner = owner and owner._strategies.get(name)
        return owner

    def _nested_for(self, call: Call) -> "Strategy[Any] | None":
        """The strategy that the call is to run, if it is no call of a model or a function."""
        owner = self._owner_of(call)
        return owner._strategies.get(call._target) if owner and call._target is not None else None

    def _gate_for(self, call: Call) -> Gate | None:
        """What the call has yet to pass."""
        owner = self._owner_of(call)
        return owner._gates.get(call._target) if owner and isinstance(call, ExecTool) and not call._approval else None

    def _family(self) -> Iterator["Strategy[Any]"]:
        yield self
        for nested in self._strategies.values():
            yield from nested._family()

    def _machines(self) -> Iterator[Machine]:
        return (each.machine for each in self._family())

    def _may_ask(self) -> bool:
        """Whether any of its calls can need approval."""
        return any(each._gates for each in self._family())

    def _to_close(self) -> list[object]:
        return [closable for each in self._family() for closable in each._closables]

    def _asking_for(self, needs_approval: Callable[[str], bool]) -> "Strategy[OutputT]":
        """A copy in which the tools of these names need approval too."""
        strategy = copy.copy(self)
        strategy._strategies = {name: each._asking_for(needs_approval) for name, each in self._strategies.items()}
        return strategy

    def _reacts_to_tokens(self) -> bool:
        return any(row.message is LLMPartial for machine in self._machines() for row in machine.transitions)

    def _with_checks(self, checks: Sequence[Callable[..., Any]]) -> "Strategy[OutputT]":
        """The strategy for one request."""
        if checks:
            raise InvalidRequest(f"The {self.machine.kind} strategy cannot use checks. Use TRM, or leave them out.")
        return self

    def _difference(self, stored: Any) -> str | None:
        """What a stored machine of this kind was started with, and this strategy lacks."""
        return None

    def _output(self, machine: Machine) -> OutputT:
        return cast(OutputT, machine.outcome().answer)


def as_strategy(strategy: Strategy[Any] | Machine) -> Strategy[Any]:
    return strategy if isinstance(strategy, Strategy) else Strategy(strategy)


def require_writer(writer: object) -> None:
    if not isinstance(writer, Strategy | Machine | None):
        raise ValueError(f"writer must be a strategy, such as ChainOfThought(), not {writer!r:.60}.")
