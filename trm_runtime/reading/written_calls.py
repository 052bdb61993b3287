"""Tool calls that a model wrote as text, where its server did not recognise them."""

import json
import re
from collections.abc import Collection
from typing import Any

from trm_runtime.core.chat import ToolCall

_WRAPPING = re.compile(
    r"(?:\s|[,;]|```(?:json|tool_\w+)?|</?(?:tool|function)_calls?>|<\|python_tag\|>|\[TOOL_CALLS])*"
)
_KEYS = {"name", "arguments", "parameters", "args", "id", "type"}


def written_calls(reply: str, names: Collection[str]) -> tuple[ToolCall, ...]:
    """None, unless the whole reply is calls of these tools."""
    values: list[Any] = []
    position = 0
    try:
        while names and (gap := _WRAPPING.match(reply, position)) and gap.end() < len(reply) and len(values) < 100:
            value, position = json.JSONDecoder().raw_decode(reply, gap.end())
            values += value if isinstance(value, list) else [value]
        calls = tuple(_call(each.get("function", each)) for each in values)
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError):
        return ()
    return calls if all(call.name in names for call in calls) else ()


def _call(fields: dict[str, Any]) -> ToolCall:
    if not fields.keys() <= _KEYS:
        raise ValueError("it is other data")
    (arguments,) = (fields[name] for name in ("arguments", "parameters", "args") if name in fields)
    return ToolCall("", fields["name"], arguments if isinstance(arguments, str) else json.dumps(arguments))
