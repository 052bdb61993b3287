"""`OpenAIModel`: streaming chat completions from any compatible server."""

import importlib
import json
import logging
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from trm_runtime.core.chat import ChatMessage, Reply
from trm_runtime.core.directives import CallLLMStream
from trm_runtime.core.functions import in_thread, shielded
from trm_runtime.core.options import require_count, require_number, require_seconds, require_type
from trm_runtime.models.clients import Clients
from trm_runtime.models.endpoint import Endpoint
from trm_runtime.models.failures import Failure, explain, refuses_images, with_retries
from trm_runtime.models.protocol import ReplyStream

if TYPE_CHECKING:
    from openai import AsyncOpenAI

    from trm_runtime.models import exchange

logger = logging.getLogger("trm_runtime.models")

# What a call can do without, and the words by which a server refuses each. Few name a schema's parameter.
_OPTIONAL = {
    "stream_options": "stream_options|include_usage",
    "max_tokens": "max_tokens",
    "max_completion_tokens": "max_completion_tokens",
    "temperature": "temperature",
    "response_format": "response_format|schema|grammar|initialize samplers|json mode",
    "system role": "system role|support 'system'|developer instruction",
}


class OpenAIModel:
    """A model behind the chat completions API. With `None` for a name, the server's only model is used."""

    _embedded = False

    def __init__(
        self,
        name: str | None,
        *,
        base_url: str | None = None,
        api_key: str | None = None,
        client: "AsyncOpenAI | Callable[[], AsyncOpenAI] | None" = None,
        temperature: float | None = None,
        max_tokens: int | None = None,
        extra_body: Mapping[str, Any] | None = None,
        max_retries: int = 3,
        stall_timeout: float | None = 120,
    ) -> None:
        if name is not None and not (isinstance(name, str) and name.strip()):
            raise ValueError(f"A model's name must be text that is not blank, not {name!r}.")
        require_type("api_key", api_key, str, optional=True)
        require_type("extra_body", extra_body, Mapping, optional=True)
        require_count("max_tokens", max_tokens, optional=True)
        require_count("max_retries", max_retries, 0)
        require_seconds("stall_timeout", stall_timeout)
        if temperature is not None:
            require_number("temperature", temperature, 0)
        if client is not None and (base_url is not None or api_key is not None):
            raise ValueError("Give either a client, or base_url and api_key: a client has its own.")
        if client is not None and not callable(client) and "Async" not in repr(type(client).__mro__):
            raise ValueError("client must be an AsyncOpenAI, an AsyncAzureOpenAI, or a function that makes one.")
        if base_url is not None:
            _require_url("base_url", base_url)
        given = {"temperature": temperature, "max_tokens": max_tokens}
        self._settings = {key: value for key, value in given.items() if value is not None} | dict(extra_body or {})
        try:
            json.dumps(self._settings, allow_nan=False)
        except (TypeError, ValueError):
            raise ValueError("extra_body must hold JSON values only.") from None
        self.name, self._is_greedy = name, self._settings.get("temperature") == 0
        self._max_retries, self._stall_timeout = max_retries, stall_timeout
        self._refused: set[str] = set()
        self._endpoint: Endpoint | None = None
        self._clients = Clients(partial(_open_endpoint, client, base_url, api_key, self._embedded))

    def __repr__(self) -> str:
        return f"OpenAIModel({self.name!r})"

    async def complete(self, call: CallLLMStream, stream: ReplyStream, /) -> Reply:
        if self.name and not self._endpoint and not self._embedded:
            stream.describe(self.name, "openai")  # for a call that ends before its client is open
        refused = self._refused.copy()
        attempt = partial(self._attempt, call, stream, refused)
        reply = await with_retries(attempt, stream, self._max_retries, self._explain)
        # Only a reply proves that the parameter was at fault, and not merely mentioned.
        for name in sorted(refused - self._refused):
            self._refused.add(name)
            if name in self._settings or (name == "max_completion_tokens" and "max_tokens" in self._settings):
                remedy = "sending max_completion_tokens instead" if name == "max_tokens" else "leaving it out"
                logger.warning("%s refuses %s; %s.", self.name, name, remedy)
        return reply

    async def aclose(self) -> None:
        """Close the connections, once the calls that use them end. A later call opens new ones."""
        with shielded():
            await self._clients.aclose()

    async def _attempt(self, call: CallLLMStream, stream: ReplyStream, refused: set[str]) -> Reply:
        lease = self._clients.lease()
        lease.users += 1
        try:
            endpoint = await lease.client()
            await lease.wait_for_turn()
            return await self._send(endpoint, call, stream, refused)
        finally:
            lease.users -= 1
            if lease.retired:
                await lease.retire()

    async def _send(self, endpoint: Endpoint, call: CallLLMStream, stream: ReplyStream, refused: set[str]) -> Reply:
        self._endpoint = endpoint
        if self.name is None:
            self.name = _only(await exchange.list_models(endpoint, self._stall_timeout))
            logger.info("Model: %s (the only one at %s)", self.name, endpoint.url)
        if not self._embedded:
            stream.describe(self.name, endpoint.provider, endpoint.url)
        source = f"{endpoint.url} {self.name}"
        while True:
            body = self._body(call, source, refused)
            try:
                decoder = exchange.ReplyDecoder(stream.delta, source)
                reply = await exchange.stream_reply(endpoint, body, decoder, self._stall_timeout)
            except Failure as failure:
                if any(each.images for each in call.messages) and refuses_images(failure):
                    raise Failure(
                        f"this model takes no images. Leave them out, or choose another ({failure})", "bad_request"
                    ) from None
                if decoder.size or not (name := _refused_parameter(failure, {*body, "system role"} - refused)):
                    raise
                refused.add(name)
            else:
                # vLLM says "tool_calls" even if the limit cut the last one off.
                cut_off = reply.finish_reason == "tool_calls" and reply.usage.output_tokens == body.get("max_tokens")
                return replace(reply, finish_reason="length") if cut_off else reply

    def _body(self, call: CallLLMStream, source: str, refused: set[str]) -> dict[str, Any]:
        body: dict[str, Any] = {"model": self.name, "stream": True, "stream_options": {"include_usage": True}}
        if call.temperature is not None:
            body["temperature"] = call.temperature
        if call.tools:
            body["tools"] = [{"type": "function", "function": tool} for tool in call.tools]
        if call.response_schema is not None:
            schema = {"name": "answer", "schema": call.response_schema}
            body["response_format"] = {"type": "json_schema", "json_schema": schema}
        body |= self._settings
        if "max_tokens" in refused and "max_tokens" in body:
            body.setdefault("max_completion_tokens", body["max_tokens"])
        for name in refused:
            body.pop(name, None)
        turns = list(call.messages)
        if "system role" in refused and [each.role for each in turns[:2]] == ["system", "user"]:
            turns[:2] = [replace(turns[1], content=f"{turns[0].content}\n\n{turns[1].content}")]
        messages = [_wire_message(turn, source) for turn in turns]
        return body | {"messages": messages}

    def _explain(self, failure: Failure) -> str:
        target = f"The model {self.name}" if self.name else "Finding a model"
        if self._endpoint is None:
            return explain(failure, target, ())
        return explain(failure, f"{target} at {self._endpoint.url}", self._endpoint.secrets())


def _refused_parameter(failure: Failure, sent: set[str]) -> str | None:
    """The optional part of the request that the server's refusal names first."""
    if failure.reason != "bad_request" or failure.status not in (400, 422):
        return None
    mentions = {name: re.search(words, str(failure), re.IGNORECASE) for name, words in _OPTIONAL.items()}
    named = [(mention.start(), name) for name, mention in mentions.items() if mention and name in sent]
    return min(named)[1] if named else None


async def _open_endpoint(client: Any, base_url: str | None, api_key: str | None, embedded: bool) -> Endpoint:
    # Imports and certificates take long, so they load off the loop.
    global exchange
    if "exchange" not in globals():
        exchange = await in_thread(importlib.import_module, "trm_runtime.models.exchange")
    if client is not None:
        sdk = await in_thread(importlib.import_module, "trm_runtime.models.sdk")
        endpoint: Endpoint = sdk.SDKEndpoint(
            client() if callable(client) else client, is_ours_to_close=callable(client)
        )
        return endpoint
    if base_url is None and (from_environment := os.environ.get("OPENAI_BASE_URL")):
        try:
            _require_url("OPENAI_BASE_URL", from_environment)
        except ValueError as error:
            raise Failure(str(error), "no_model") from None
    return await in_thread(_connect, base_url, api_key, embedded)


def _connect(base_url: str | None, api_key: str | None, embedded: bool) -> Endpoint:
    from trm_runtime.models.connection import Connection

    return Connection(base_url, api_key, embedded)


def _require_url(name: str, url: object) -> None:
    try:
        parts = urlsplit(url) if isinstance(url, str) and url.isprintable() else None
        if parts and parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return
    except ValueError:
        pass
    raise ValueError(f"{name} must be an http or https URL, such as http://localhost:11434/v1.")


def _only(names: list[str]) -> str:
    if len(names) == 1:
        return names[0]
    found = f"has several models: {', '.join(names[:15])}{', …' * (len(names) > 15)}" if names else "has no model"
    raise Failure(f"name one with model=, --model or TRM_MODEL, since the server {found}", "no_model")


def _wire_message(message: ChatMessage, source: str) -> dict[str, Any]:
    wire = message.to_map()
    if (data := message.provider_data) and data.get("source") == source:
        wire |= data.get("fields", {})
        for call, extra in zip(wire.get("tool_calls", ()), data.get("extra_content", ()), strict=False):
            if extra:
                call["extra_content"] = extra
    return wire
