"""`TRM`: the loop's options, and its checks."""

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, cast, overload

from trm_runtime.consistency import SelfConsistency
from trm_runtime.core.errors import InvalidRequest
from trm_runtime.core.functions import name_of
from trm_runtime.core.machine import Machine
from trm_runtime.core.options import require_count, require_functions, require_number, require_prompt, require_type
from trm_runtime.core.result import OutputT
from trm_runtime.core.strategy import Strategy, require_writer
from trm_runtime.react import ReAct
from trm_runtime.tools.mcp_server import MCPServer
from trm_runtime.tools.tool import Tool
from trm_runtime.trm.checks import Check, check_function
from trm_runtime.trm.machine import OUTPUT_CHECK, VOTE, WRITER, TRMMachine
from trm_runtime.trm.output import OutputType


class TRM(Strategy[OutputT]):
    """Answer, judge and improve, until a score reaches `act_threshold` or `max_supervision_steps` are used up."""

    machine: TRMMachine

    @overload
    def __init__(
        self,
        max_supervision_steps: int = 5,
        act_threshold: float = 0.9,
        *,
        checks: Iterable[Check] = (),
        critic: bool = True,
        output_type: type[OutputT] | None = None,
        criteria: str | None = None,
        instructions: str | None = None,
        early_halt: bool = True,
        writer: Strategy[Any] | Machine | None = None,
        tools: Iterable[Callable[..., Any] | Tool | MCPServer] = (),
        votes: int = 1,
    ) -> None: ...

    @overload
    def __init__(
        self: "TRM[Any]",
        max_supervision_steps: int = 5,
        act_threshold: float = 0.9,
        *,
        checks: Iterable[Check] = (),
        critic: bool = True,
        output_type: object,
        criteria: str | None = None,
        instructions: str | None = None,
        early_halt: bool = True,
        writer: Strategy[Any] | Machine | None = None,
        tools: Iterable[Callable[..., Any] | Tool | MCPServer] = (),
        votes: int = 1,
    ) -> None: ...

    def __init__(
        self,
        max_supervision_steps: int = 5,
        act_threshold: float = 0.9,
        *,
        checks: Iterable[Check] = (),
        critic: bool = True,
        output_type: object = None,
        criteria: str | None = None,
        instructions: str | None = None,
        early_halt: bool = True,
        writer: Strategy[Any] | Machine | None = None,
        tools: Iterable[Callable[..., Any] | Tool | MCPServer] = (),
        votes: int = 1,
    ) -> None:
        require_count("max_supervision_steps", max_supervision_steps)
        require_number("act_threshold", act_threshold, 0, 1)
        require_type("critic", critic, bool)
        require_type("early_halt", early_halt, bool)
        require_prompt("criteria", criteria)
        require_prompt("instructions", instructions)
        require_count("votes", votes)
        require_writer(writer)
        if tools := list(tools) if isinstance(tools, Iterable) else tools:
            if writer is not None:
                raise ValueError("Give tools or a writer, not both: tools=[...] is short for writer=ReAct([...]).")
            writer = ReAct(tools)
        self._output_type = None if output_type is None else OutputType(output_type)
        machine = TRMMachine(
            max_supervision_steps=max_supervision_steps,
            act_threshold=act_threshold,
            critic=critic,
            criteria=criteria,
            instructions=instructions,
            early_halt=early_halt,
            votes=votes if votes > 1 else None,
            _has_writer=writer is not None,
        )
        nested = {} if writer is None else {WRITER: writer}
        if votes > 1:
            nested[VOTE] = SelfConsistency(
                votes, writer=writer, key=self._output_type.key if self._output_type else None
            )
        super().__init__(machine, strategies=nested)
        if self._output_type:
            self.machine = replace(machine, checks=(OUTPUT_CHECK,), output_schema=self._output_type.schema)
            self.functions["check:0"] = self._output_type.check
        self._add_checks(require_functions("checks", checks))

    def _add_checks(self, checks: Sequence[Check]) -> None:
        # Keyed by position, so that a resumed run finds its checks whatever they are called now.
        first = len(self.machine.checks)
        added = {f"check:{n}": check_function(check, self._output_type) for n, check in enumerate(checks, first)}
        self.functions = self.functions | added
        self.machine = replace(self.machine, checks=(*self.machine.checks, *map(name_of, checks)))

    def _with_checks(self, checks: Sequence[Check]) -> "TRM[OutputT]":
        strategy = self
        if checks:
            strategy = copy.copy(self)
            strategy._add_checks(checks)
        if not (strategy.machine.critic or strategy.machine.checks or strategy.machine.votes):
            raise InvalidRequest("With the critic off, nothing judges the answer. Give a check, or keep the critic.")
        return strategy

    def _difference(self, stored: TRMMachine) -> str | None:
        if stored._has_writer != self.machine._has_writer and not stored.finished:
            return "tools or a writer" if stored._has_writer else "no tools and no writer"
        if stored.votes and not self.machine.votes and not stored.finished:
            return f"votes={stored.votes}"
        if len(stored.checks) != len(self.machine.checks):
            return f"{len(stored.checks)} check(s), not {len(self.machine.checks)}"
        return None if stored.output_schema == self.machine.output_schema else "another output_type"

    def _output(self, machine: Machine) -> OutputT:
        if self._output_type is None:
            return super()._output(machine)
        text = cast(TRMMachine, machine).best_attempt.output_json
        return cast(OutputT, None if text is None else self._output_type.value(text))
