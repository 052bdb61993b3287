"""Whether a call of a tool needs a person's approval."""

import inspect
import logging
from collections.abc import Awaitable, Callable
from typing import Any

from trm_runtime.core.errors import describe
from trm_runtime.core.functions import call_function, plain_number
from trm_runtime.core.strategy import Gate
from trm_runtime.tools.context import context_parameter, current_context

Approval = bool | Callable[..., bool | Awaitable[bool]]
logger = logging.getLogger("trm_runtime")


def gate_for(approval: Approval, read: Callable[[dict[str, Any]], dict[str, Any]] = dict) -> Gate | None:
    """`read` gives the arguments as the tool will get them. If it raises, nobody is asked."""
    if not isinstance(approval, bool) and not callable(approval):
        raise ValueError(f"approval must be True, False or a function of the call's arguments, not {approval!r:.60}.")

    async def needs_approval(name: str, given: dict[str, Any]) -> bool:
        arguments = read(given)
        if isinstance(approval, bool):
            return True
        try:
            verdict = plain_number(await call_function(approval, **_wanted_by(approval, arguments)))
        except Exception as error:
            logger.warning("The approval function of %s raised %s, so the call needs approval.", name, describe(error))
            return True
        return verdict is None or bool(verdict)  # a forgotten `return` must let nothing through

    return None if approval is False else needs_approval


def _wanted_by(function: Callable[..., Any], arguments: dict[str, Any]) -> dict[str, Any]:
    """The arguments that it names. A lone parameter that names none of them gets them all, as a dict."""
    context = context_parameter(function)
    named = {context.name: current_context()} if context else {}
    parameters = {name: each for name, each in inspect.signature(function).parameters.items() if name not in named}
    if any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
        return arguments | named
    if len(parameters) == 1 and (only := next(iter(parameters.values()))).name not in arguments:
        return named | ({only.name: arguments} if only.default is only.empty else {})
    return named | {name: value for name, value in arguments.items() if name in parameters}
