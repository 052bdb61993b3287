"""Questions, answers and arguments, in the conventions' JSON, for the operator who asks for them."""

import json
import os
from contextlib import suppress
from typing import Any

from trm_runtime.core.chat import ChatMessage
from trm_runtime.telemetry import names


def is_wanted() -> bool:
    return os.environ.get(names.CAPTURE_VARIABLE, "").strip().lower() in ("true", "span_only", "span_and_event")


def as_json(value: object) -> str:
    return encodable(json.dumps(value, ensure_ascii=False, skipkeys=True, default=repr))


def encodable(text: str) -> str:
    """OTLP has no way to carry a lone surrogate."""
    return text.encode(errors="replace").decode()


def messages(*turns: ChatMessage, **fields: str) -> str:
    return as_json([{"role": turn.role, "parts": _parts(turn), **fields} for turn in turns])


def _parts(turn: ChatMessage) -> list[dict[str, Any]]:
    if turn.role == "tool":
        return [{"type": "tool_call_response", "id": turn.tool_call_id, "response": turn.content}]
    parts: list[dict[str, Any]] = [{"type": "text", "content": turn.content}] if turn.content else []
    parts += [
        {"type": "text", "content": "[image]"} for _ in turn.images
    ]  # its data is large, and its URL may be signed
    for call in turn.tool_calls:
        parts.append({"type": "tool_call", "id": call.id, "name": call.name, "arguments": call.arguments})
        with suppress(ValueError, RecursionError):
            parts[-1]["arguments"] = json.loads(call.arguments)
    return parts
