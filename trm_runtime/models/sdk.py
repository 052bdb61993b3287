"""Everything that touches the `openai` SDK. Importing it takes a second or more, so that happens off the loop."""

import asyncio
import base64
import json
import logging
import os
import re
from contextlib import aclosing, suppress
from contextvars import ContextVar
from functools import partial
from typing import Any

import httpx2
import openai

from trm_runtime.core.chat import Reply
from trm_runtime.models.decoder import ReplyDecoder as ReplyDecoder
from trm_runtime.models.events import MAX_CHARACTERS
from trm_runtime.models.failures import Failure, refusal

_MAX_ERROR_BYTES, _ERROR_BODY_SECONDS = 65_536, 3.0
_CONNECT_SECONDS = 10.0
_OPENAI_URL = "https://api.openai.com/v1"
# How long a finished reply waits for its usage, and then for the end of the body, which frees the connection.
_AFTER_FINISH_SECONDS, _AFTER_DONE_SECONDS = 3.0, 0.25
_OPTIONS: openai.RequestOptions = {"security": {"bearer_auth": True}, "max_retries": 0}
_SECRET_NAME = re.compile("auth|key|token|secret|cookie|passw|^(?:code|sig)", re.IGNORECASE)


def new_client(base_url: str | None, api_key: str | None, embedded: bool) -> openai.AsyncOpenAI:
    has_own_key, ambient_url = api_key is not None, os.environ.get("OPENAI_BASE_URL")
    is_ambient = base_url is None or (not has_own_key and _same_origin(base_url, ambient_url or _OPENAI_URL))
    base_url = base_url or ambient_url or None
    api_key = (os.environ.get("OPENAI_API_KEY", "") if api_key is None else api_key).strip()
    if not api_key and not base_url:
        raise Failure("there is no API key, and no base URL of a server that needs none", "authentication")
    if not (api_key.isascii() and api_key.isprintable()):
        raise Failure("the API key holds characters that no key has", "authentication")
    http_client = openai.DefaultAioHttpClient(
        # The pool's size bounds the calls; a second bound here would make waiting look like a stall.
        limits=httpx2.Limits(max_connections=0, keepalive_expiry=15),
        # llama.cpp offers keep-alive but hangs up after each stream, so the next call could meet a dead connection.
        headers={"Accept-Encoding": "identity"} | ({"Connection": "close"} if embedded else {}),
        event_hooks={"response": [_cap_error_body]},
        trust_env=not embedded,
    )
    url = httpx2.URL(base_url or _OPENAI_URL)
    login = base64.b64encode(f"{url.username}:{url.password}".encode()).decode()
    own_headers = {"Authorization": f"Basic {login}"} if url.userinfo else {}
    client = openai.AsyncOpenAI(
        # The SDK would append the path to a query, and aiohttp refuses a login in the URL.
        base_url=url.copy_with(query=None, userinfo=b""),
        default_headers=own_headers,
        default_query=dict(url.params),
        api_key=api_key or "no-key-needed",
        max_retries=0,
        timeout=httpx2.Timeout(None, connect=_CONNECT_SECONDS),
        http_client=http_client,
    )
    # The SDK takes headers from OPENAI_* variables, and has no switch for that. They are for the environment's server.
    if not is_ambient:
        client.organization = client.project = client.admin_api_key = None
        client._custom_headers = own_headers
    elif has_own_key:
        others = {name: value for name, value in client._custom_headers.items() if name.lower() != "authorization"}
        client._custom_headers = others | own_headers
    return client


def _same_origin(first: str, second: str) -> bool:
    try:
        return len({(url.scheme, url.host, url.port) for url in map(httpx2.URL, (first, second))}) == 1
    except httpx2.InvalidURL:
        return False


async def _read_into(body: bytearray, response: httpx2.Response, limit: int) -> None:
    """Read the start of a body, counted after decompression, and close it."""
    async with aclosing(response), aclosing(response.aiter_bytes()) as chunks:
        async for chunk in chunks:
            body += chunk[: limit - len(body)]
            if len(body) == limit:
                return


async def _cap_error_body(response: httpx2.Response) -> None:
    if response.status_code >= 300:  # the SDK reads such a body to its end
        body, original = bytearray(), httpx2.Response(200, headers=response.headers, stream=response.stream)
        with suppress(Exception):  # the status says enough, if the body breaks off
            async with asyncio.timeout(_ERROR_BODY_SECONDS):
                await _read_into(body, original, _MAX_ERROR_BYTES)
        response.headers.pop("content-encoding", None)
        response.stream = httpx2.ByteStream(bytes(body))


class _Watchdog:
    """Times out when the reply stops growing. One timer serves the whole call, since one per token is costly."""

    def __init__(self, timeout: asyncio.Timeout, seconds: float | None) -> None:
        self._timeout, self._loop = timeout, asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self.allow(seconds)

    def allow(self, seconds: float | None) -> None:
        self.stop()
        self.seconds, self.progress_at = seconds, self._loop.time()
        self._check()

    def _check(self) -> None:
        if self.seconds is None:
            return
        if (deadline := self.progress_at + self.seconds) <= self._loop.time():
            self._timeout.reschedule(deadline)
        else:
            self._timer = self._loop.call_at(deadline, self._check)

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()


async def stream_reply(
    client: openai.AsyncOpenAI, body: dict[str, Any], decoder: ReplyDecoder, stall: float | None
) -> Reply:
    """One attempt at a call."""
    response = None
    try:
        try:
            async with asyncio.timeout(None) as timeout:
                watchdog = _Watchdog(timeout, stall)
                try:
                    response = await _open(client, "/chat/completions", body)
                    await _read(response, decoder, watchdog)
                finally:
                    watchdog.stop()
                    if response is not None:
                        await response.aclose()
        except Failure:
            raise
        except Exception as error:
            # After the reply's last word, a lost connection loses nothing.
            if not decoder.said_all:
                stalled = Failure(f"the reply stalled: nothing came for {stall} seconds", "stalled")
                raise stalled if timeout.expired() else _failure(error) from None
        return decoder.reply()
    except Failure as failure:
        failure.usage = decoder.usage
        raise


async def _open(client: openai.AsyncOpenAI, path: str, body: dict[str, Any] | None = None) -> httpx2.Response:
    """The response, its body still unread."""
    send: Any = client.get if body is None else partial(client.post, body=body)
    token = _sending.set(client)
    try:
        response: httpx2.Response = await send(path, cast_to=httpx2.Response, options=_OPTIONS, stream=True)
        return response
    finally:
        _sending.reset(token)


async def _read(response: httpx2.Response, decoder: ReplyDecoder, watchdog: _Watchdog) -> None:
    plain = "content-encoding" not in response.headers and not response.is_stream_consumed
    chunks: Any = response.stream.__aiter__() if plain else response.aiter_bytes()  # type: ignore[union-attr]
    now, size, stall = asyncio.get_running_loop().time, 0, watchdog.seconds
    async with aclosing(chunks):
        async for chunk in chunks:
            decoder.feed(chunk)
            if decoder.size != size:
                size, watchdog.progress_at = decoder.size, now()
            if decoder.done or decoder.finish_reason:
                grace = _AFTER_DONE_SECONDS if decoder.done else _AFTER_FINISH_SECONDS
                if (seconds := min(grace, stall or grace) if decoder.said_all else stall) != watchdog.seconds:
                    watchdog.allow(seconds)
    decoder.feed(None)


async def list_models(client: openai.AsyncOpenAI, seconds: float | None) -> list[str]:
    body = bytearray()
    try:
        async with asyncio.timeout(seconds):
            await _read_into(body, await _open(client, "/models"), MAX_CHARACTERS)
    except Exception as error:
        raise _failure(error) from None
    try:
        return [str(model["id"]) for model in json.loads(body)["data"]]
    except (ValueError, LookupError, TypeError, RecursionError):
        raise Failure("the server gave no list of models", "not_found") from None


def _failure(error: Exception) -> Failure:
    if isinstance(error, openai.APIStatusError):
        return refusal(error.status_code, error.response.text[:_MAX_ERROR_BYTES], error.response.headers)
    if isinstance(error, openai.APIConnectionError) or not isinstance(
        error, openai.OpenAIError | TypeError | ValueError
    ):
        cause = error.__cause__ or error
        return Failure(f"connection error: {str(cause) or type(cause).__name__}", "connection")
    return Failure(f"the request could not be made: {error}", "bad_request")


def secrets_of(client: openai.AsyncOpenAI) -> set[str]:
    """The credentials that the client sends. They cannot be read off an error: the SDK strips its request of them."""
    named = [*client.default_headers.items(), *client.default_query.items(), *client.base_url.params.multi_items()]
    secrets = {client.api_key, client.base_url.password, getattr(client, "_azure_ad_token", None) or ""}
    for name, value in named:
        if isinstance(value, str) and _SECRET_NAME.search(name):
            scheme, _, secret = value.strip().rpartition(" ")
            secrets.add(secret)
            if scheme == "Basic":
                with suppress(ValueError):
                    user, _, password = base64.b64decode(secret).decode().partition(":")
                    secrets.add(password or user)
    return secrets - {""}


def _hide_credentials(record: logging.LogRecord) -> bool:
    """httpx2 logs each request's whole URL, with any key in it."""
    if (client := _sending.get(None)) and isinstance(record.args, tuple):
        record.args = tuple(address_of(client)[0] if isinstance(each, httpx2.URL) else each for each in record.args)
    return True


_sending: ContextVar[openai.AsyncOpenAI] = ContextVar("sending")
logging.getLogger("httpx2").addFilter(_hide_credentials)


def address_of(client: openai.AsyncOpenAI) -> tuple[str, str]:
    """The client's URL, without credentials, and its provider's name in OpenTelemetry's terms."""
    base = client.base_url
    url = f"{base.scheme}://{base.netloc.decode()}{base.path.rstrip('/')}"
    if len(client.api_key) >= 16:  # a shorter one is a placeholder, and may be the host's name too
        url = url.replace(client.api_key, "[redacted]")
    return url, "azure.ai.openai" if isinstance(client, openai.AsyncAzureOpenAI) else "openai"


def is_client(value: object) -> bool:
    return isinstance(value, openai.AsyncOpenAI)
