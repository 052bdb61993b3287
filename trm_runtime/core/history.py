"""A conversation's earlier turns: reading them as users give them, and dropping the oldest."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from trm_runtime.core.chat import ChatMessage, ToolCall
from trm_runtime.core.errors import InvalidRequest
from trm_runtime.core.images import image_url

MAX_HISTORY_LENGTH = 4_000_000
_ROLES = {"system": "system", "developer": "system", "user": "user", "assistant": "assistant", "tool": "tool"}


def read_history(items: object) -> tuple[ChatMessage, ...]:
    if isinstance(items, str | bytes | Mapping) or not isinstance(items, Iterable):
        raise InvalidRequest(f"history must be a list of messages, not {type(items).__name__}.")
    history: list[ChatMessage] = []
    unanswered: dict[str, int] = {}  # each open tool call, and where it was made
    length = 0
    for index, item in enumerate(items):
        try:
            message = _checked(item if isinstance(item, ChatMessage) else _from_dict(item))
            if message.role == "tool" and unanswered.pop(message.tool_call_id or "", None) is None:
                raise ValueError(f"is a tool result without its call (tool_call_id {message.tool_call_id!r:.60})")
            length += _length(message)
            if length > MAX_HISTORY_LENGTH:
                raise ValueError(f"takes the history past its limit of {MAX_HISTORY_LENGTH:,} characters")
        except ValueError as error:
            raise InvalidRequest(f"history[{index}] {error}.") from None
        if message.role != "tool":
            _require_answered(unanswered)
            unanswered = {call.id: index for call in message.tool_calls}
        history.append(message)
    _require_answered(unanswered)
    return tuple(history)


def oldest_turns(history: Sequence[ChatMessage]) -> tuple[ChatMessage, ...]:
    """A quarter of the text or more, so that there is room for a reply. A turn runs from one question to the next."""
    spoken = [each for each in history if each.role != "system"]
    wanted = sum(map(_length, spoken)) / 4
    for index, message in enumerate(spoken):
        if index and message.role == "user" and wanted <= 0:
            return tuple(spoken[:index])
        wanted -= _length(message)
    last_turn = max((index for index, each in enumerate(spoken) if each.role == "user"), default=0)
    return tuple(spoken[: last_turn or None])


def without_turns(messages: tuple[ChatMessage, ...], turns: tuple[ChatMessage, ...]) -> tuple[ChatMessage, ...]:
    """The messages as they are, unless they begin with these turns."""
    spoken = tuple(each for each in messages if each.role != "system")
    if not turns or spoken[: len(turns)] != turns:
        return messages
    return (*(each for each in messages if each.role == "system"), *spoken[len(turns) :])


def _length(message: ChatMessage) -> int:
    return len(message.content) + sum(len(call.arguments) for call in message.tool_calls)


def _require_answered(unanswered: dict[str, int]) -> None:
    for call_id, index in unanswered.items():
        raise InvalidRequest(f"history[{index}] has the tool call {call_id!r:.60}, and no result of it follows.")


def _checked(message: ChatMessage) -> ChatMessage:
    if message.role not in _ROLES.values():
        raise ValueError(f"has the role {message.role!r:.40}, which is not system, user, assistant or tool")
    calls = message.tool_calls
    if not isinstance(calls, tuple | list) or not all(isinstance(call, ToolCall) for call in calls):
        raise ValueError("must have ToolCalls as its tool_calls")
    texts = [message.content, message.tool_call_id or "", *(text for call in calls for text in vars(call).values())]
    if not all(
        isinstance(text, str) and (text.isascii() or text.encode(errors="replace").decode() == text) for text in texts
    ):
        raise ValueError("holds something that is not valid text")
    if calls and (
        message.role != "assistant" or len({call.id for call in calls if call.id and call.name}) < len(calls)
    ):
        raise ValueError("has tool calls, which need the role assistant, and each a name and an id of its own")
    if message.images and message.role != "user":
        raise ValueError("has an image, which only a user's message can")
    if not message.images and type(calls) is tuple:
        return message
    try:
        return replace(
            message,
            tool_calls=tuple(calls),
            images=tuple(image_url(each, reads_files=False) for each in message.images),
        )
    except ValueError as error:
        raise ValueError(f"has an image that {error}") from None


def _from_dict(item: Any) -> ChatMessage:
    item = item.model_dump() if hasattr(item, "model_dump") else item  # as the SDK gives a reply
    if not isinstance(item, Mapping) or not isinstance(item.get("role"), str):
        raise ValueError("must be a ChatMessage, or a dict with a role and a content")
    content = item.get("content")
    if content is None and not item.get("tool_calls") and not (content := item.get("refusal")):
        raise ValueError("has no content")
    try:
        parts = [{"type": "text", "text": content or ""}] if isinstance(content, str | None) else list(content)
        if unknown := [part["type"] for part in parts if part["type"] not in ("text", "refusal", "image_url")]:
            raise ValueError(f"has a part of the type {unknown[0]!r:.40}, and only text and image_url are taken")
        pictures = (part["image_url"] for part in parts if part["type"] == "image_url")
        role: Any = _ROLES.get(item["role"], item["role"])
        return ChatMessage(
            role,
            "\n".join(part[part["type"]] for part in parts if part["type"] != "image_url"),
            tuple(_tool_call(call["id"], **call["function"]) for call in item.get("tool_calls") or ()),
            item.get("tool_call_id"),
            images=tuple(each if isinstance(each, str) else each["url"] for each in pictures),
        )
    except (LookupError, TypeError):
        raise ValueError("has a content or tool_calls that are not in OpenAI's form") from None


def _tool_call(call_id: str, /, name: str, arguments: object = "{}", **_: object) -> ToolCall:
    return ToolCall(call_id, name, arguments if isinstance(arguments, str) else json.dumps(arguments))
