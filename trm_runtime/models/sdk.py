"""A user's own `openai` client as an endpoint. Nothing else loads that SDK, which takes a second or more."""

import logging
from collections.abc import AsyncIterator
from contextlib import aclosing, asynccontextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import httpx2
import openai

from trm_runtime.models.endpoint import Response, secrets_among, without_key
from trm_runtime.models.exchange import MAX_ERROR_BYTES
from trm_runtime.models.failures import Failure, refusal

_OPTIONS: openai.RequestOptions = {"security": {"bearer_auth": True}, "max_retries": 0}
_sending: ContextVar[str] = ContextVar("sending")


class SDKEndpoint:
    def __init__(self, client: object, *, is_ours_to_close: bool) -> None:
        if not isinstance(client, openai.AsyncOpenAI):
            raise Failure(f"the client function must return an AsyncOpenAI, not {type(client).__name__}", "no_model")
        self._client, self._is_ours_to_close, base = client, is_ours_to_close, client.base_url
        self.url = without_key(f"{base.scheme}://{base.netloc.decode()}{base.path.rstrip('/')}", client.api_key)
        self.provider = "azure.ai.openai" if isinstance(client, openai.AsyncAzureOpenAI) else "openai"

    @asynccontextmanager
    async def request(self, path: str, body: dict[str, Any] | None) -> AsyncIterator[Response]:
        send: Any = self._client.get if body is None else partial(self._client.post, body=body)
        token = _sending.set(self.url)
        try:
            response = await send(path, cast_to=httpx2.Response, options=_OPTIONS, stream=True)
        except openai.APIStatusError as error:
            raise refusal(error.status_code, error.response.text[:MAX_ERROR_BYTES], error.response.headers) from None
        except openai.APIConnectionError as error:
            raise (error.__cause__ or error) from None
        except (openai.OpenAIError, TypeError, ValueError) as error:
            raise Failure(f"the request could not be made: {error}", "bad_request") from None
        finally:
            _sending.reset(token)
        async with aclosing(response), aclosing(response.aiter_bytes()) as chunks:
            yield Response(response.status_code, response.headers, chunks)

    def secrets(self) -> set[str]:
        """They cannot be read off an error: the SDK strips its request of them."""
        client, base = self._client, self._client.base_url
        named = [*client.default_headers.items(), *client.default_query.items(), *base.params.multi_items()]
        keys = {client.api_key, base.password, getattr(client, "_azure_ad_token", None) or ""}
        return secrets_among(named) | keys - {""}

    async def close(self) -> None:
        if self._is_ours_to_close:
            await self._client.close()


def _hide_credentials(record: logging.LogRecord) -> bool:
    """httpx2 logs each request's whole URL, with any key in it."""
    if (url := _sending.get(None)) and isinstance(record.args, tuple):
        record.args = tuple(url if isinstance(each, httpx2.URL) else each for each in record.args)
    return True


logging.getLogger("httpx2").addFilter(_hide_credentials)
