"""`Tool`: a function or a strategy, under the name and the description that the model sees."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from types import EllipsisType
from typing import Any

from trm_runtime.core.functions import name_of
from trm_runtime.core.machine import Machine
from trm_runtime.core.options import require_count, require_prompt, require_seconds
from trm_runtime.core.strategy import Strategy, as_strategy
from trm_runtime.tools.gate import Approval, gate_for

MAX_RESULT = 50_000
_QUESTION = {"type": "string", "description": "The whole question. It sees nothing else of this conversation."}
_SUB_AGENT = {"type": "object", "properties": {"question": _QUESTION}, "required": ["question"]}


@dataclass(frozen=True)
class ToolOptions:
    """What a machine must know of a tool beside its schema. `key` finds the function, if its name does not."""

    timeout: float | None = None
    max_result: int | None = None
    key: str | None = None


class Tool:
    """Stands wherever a plain function does. A strategy becomes a sub-agent: a tool with one argument, `question`.

    Without a `timeout`, a function has its strategy's `tool_timeout`, and a sub-agent has none.
    """

    def __init__(
        self,
        function_or_strategy: Callable[..., Any] | Strategy[Any] | Machine,
        *,
        name: str | None = None,
        description: str | None = None,
        approval: Approval = False,
        timeout: float | EllipsisType | None = ...,
        max_result: int | None = MAX_RESULT,
    ) -> None:
        require_seconds("timeout", None if timeout is ... else timeout)
        require_count("max_result", max_result, optional=True)
        require_prompt("name", name)
        require_prompt("description", description)
        self._target: Callable[..., Any] | Strategy[Any]
        if isinstance(function_or_strategy, Strategy | Machine):
            self._target = as_strategy(function_or_strategy)
            name = self._target.machine.kind if name is None else _checked(name)
            schema = {"description": "Ask another agent a question.", "parameters": _SUB_AGENT}
            self._gate = gate_for(approval)
            self._options: ToolOptions | None = ToolOptions(None if timeout is ... else timeout, max_result)
        elif callable(function_or_strategy):
            from trm_runtime.tools.function import FunctionTool  # loads pydantic and griffe

            name = _checked(name_of(function_or_strategy) if name is None else name)
            described = FunctionTool(function_or_strategy, name, max_result)
            self._target, schema = described.run, described.schema
            self._gate = gate_for(approval, described.read)
            self._options = None if timeout is ... else ToolOptions(timeout)
        else:
            raise ValueError(f"A tool is a function or a strategy, not {type(function_or_strategy).__name__}.")
        self.name = _checked(name)
        self._schema = {"name": name} | schema | ({"description": description} if description else {})

    def __repr__(self) -> str:
        return f"Tool({self.name!r})"


def _checked(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_-]{1,64}", name):
        raise ValueError(f"{name!r} cannot name a tool. Use a def or a Tool with a name of ASCII letters and digits.")
    return name
