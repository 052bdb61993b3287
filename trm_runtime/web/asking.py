"""A request's body, in either of OpenAI's forms, as the arguments of `reason`."""

import re
from dataclasses import dataclass, field
from typing import Any

from trm_runtime.web.errors import Refusal
from trm_runtime.web.formats import Format, read_format

_IMAGE = re.compile(r"https?://|data:", re.IGNORECASE)  # anything else would be read as one of the server's files


@dataclass
class Asked:
    model: str
    question: str
    history: list[Any] = field(default_factory=list)
    images: list[str] = field(default_factory=list)
    instructions: str | None = None
    format: Format | None = None
    streams: bool = False
    is_background: bool = False
    wants_usage: bool = False
    follows: str | None = None


def read_chat(data: bytearray) -> Asked:
    body = _object_in(data)
    asked = _read(body, _field(body, "messages", list) or [], "messages")
    asked.format = read_format(body.get("response_format"), "response_format")
    asked.wants_usage = bool((_field(body, "stream_options", dict) or {}).get("include_usage"))
    return asked


def read_response(data: bytearray) -> Asked:
    body = _object_in(data)
    items = (
        [{"role": "user", "content": text}]
        if isinstance(text := body.get("input"), str)
        else _field(body, "input", list)
    )
    messages = [{"role": "system", "content": _field(body, "instructions", str) or ""}]
    try:
        for item in items or ():
            _add_item(messages, item)
    except (LookupError, TypeError, AttributeError):
        raise Refusal(400, "input has an item that is no message, function call or result.", param="input") from None
    asked = _read(body, messages, "input")
    asked.format = read_format((_field(body, "text", dict) or {}).get("format"), "text.format")
    asked.is_background, asked.follows = (
        bool(_field(body, "background", bool)),
        _field(body, "previous_response_id", str),
    )
    if body.get("conversation") or body.get("prompt"):
        raise Refusal(400, "Stored conversations and prompts are not supported. Send the messages as input.")
    return asked


def _add_item(messages: list[dict[str, Any]], item: dict[str, Any]) -> None:
    """In the form of chat completions."""
    match item.get("type") or "message":
        case "message":
            content = item["content"]
            messages.append(
                {"role": item["role"], "content": content if isinstance(content, str) else list(map(_part, content))}
            )
        case "function_call":
            if messages[-1]["role"] != "assistant":
                messages.append({"role": "assistant", "content": ""})
            messages[-1].setdefault("tool_calls", []).append({"id": item["call_id"], "function": item})
        case "function_call_output":
            messages.append({"role": "tool", "tool_call_id": item["call_id"], "content": item["output"]})
        case kind if kind != "reasoning":
            raise TypeError


def _part(part: dict[str, Any]) -> dict[str, Any]:
    kinds = {"input_text": "text", "output_text": "text", "input_image": "image_url"}
    return part | {"type": kinds.get(part["type"], part["type"])}


def _read(body: dict[str, Any], messages: list[Any], param: str) -> Asked:
    if not (model := _field(body, "model", str)):
        raise Refusal(400, "model must name one of those at /v1/models.", param="model")
    if body.get("n") not in (None, 1):
        raise Refusal(400, "n must be 1: a run gives its one best answer.", param="n")
    if any(body.get(name) not in (None, "auto", "none") for name in ("tool_choice", "function_call")):
        raise Refusal(400, "An agent calls no tool of a client's, so none can be required.", param="tool_choice")
    if not all(isinstance(each, dict) for each in messages):
        raise Refusal(400, f"{param} must be a list of objects, each with a role and a content.", param=param)
    spoken = [each for each in messages if each.get("role") not in ("system", "developer")]
    if not spoken or spoken[-1].get("role") != "user":
        raise Refusal(400, f"{param} must end with a message of the role user.", param=param)
    systems = [_text_and_images(each, param)[0] for each in messages if each.get("role") in ("system", "developer")]
    question, images = _text_and_images(spoken.pop(), param)
    question = question if question.strip() or not images else "What does this show?"
    instructions = "\n\n".join(filter(None, systems)) or None
    return Asked(model, question, spoken, images, instructions, streams=bool(_field(body, "stream", bool)))


def _text_and_images(message: dict[str, Any], param: str) -> tuple[str, list[str]]:
    if isinstance(content := message.get("content"), str):
        return content, []
    try:
        pictures = [part["image_url"] for part in content if part["type"] == "image_url"]  # type: ignore[union-attr]
        urls = [each if isinstance(each, str) else each["url"] for each in pictures]
        texts = [part["text"] for part in content if part["type"] != "image_url"]  # type: ignore[union-attr]
        if all(map(_IMAGE.match, urls)):
            return "\n".join(texts), urls
    except (LookupError, TypeError):
        pass
    raise Refusal(
        400,
        "A message's content must be text, or parts of text and of http, https or data URLs of images.",
        param=param,
    )


def _object_in(data: bytearray) -> dict[str, Any]:
    from pydantic_core import from_json

    try:
        body = from_json(data, allow_inf_nan=False)
    except ValueError as error:
        raise Refusal(400, f"The body is not valid JSON, or is nested too deeply: {error}.") from None
    if not isinstance(body, dict):
        raise Refusal(400, "The body must be a JSON object.")
    return body


def _field(body: dict[str, Any], name: str, kind: type) -> Any:
    if not isinstance(value := body.get(name), kind | None):
        raise Refusal(400, f"{name} must be of type {kind.__name__}, not {type(value).__name__}.", param=name)
    return value
