"""`create_app`: the routes."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Iterator, Mapping
from contextlib import asynccontextmanager, contextmanager
from typing import Any

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import Route

from trm_runtime import AgentError
from trm_runtime.web.asking import Asked, read_chat, read_response
from trm_runtime.web.errors import Refusal, json_response
from trm_runtime.web.guard import Guard, body_of
from trm_runtime.web.pages import Pages, refusal_page
from trm_runtime.web.replies import RunReply
from trm_runtime.web.runs import Run, Runs
from trm_runtime.web.shapes import ChatShape, ResponseShape

_READ_ON_THE_LOOP = 100_000  # bytes
Handler = Callable[[Request], Awaitable[Response]]


def create_app(
    agents: Mapping[str, Any], *, api_key: str | None = None, allowed_hosts: Collection[str] = ()
) -> Starlette:
    """An ASGI app that serves each agent as the model of that name, and closes them when it shuts down.

    With no key, it answers only under an address, a local name or one of `allowed_hosts`.
    """
    if not (
        isinstance(agents, Mapping)
        and agents
        and all(type(n) is str and hasattr(a, "reason") for n, a in agents.items())
    ):
        raise ValueError('agents must map names to agents, such as {"trm": AgentPool(size=32)}.')
    if api_key is not None and not (isinstance(api_key, str) and api_key.strip()):
        raise ValueError("api_key must be text that is not blank, or None for no key.")
    if isinstance(allowed_hosts, str):
        raise ValueError("allowed_hosts must be a list of names.")
    runs, guard = Runs(agents), Guard(api_key and api_key.strip(), allowed_hosts)
    api, pages = _API(runs), Pages(runs, guard)

    def route(method: str, path: str, handler: Handler, *, needs_key: bool = True) -> Route:
        async def guarded(request: Request) -> Response:
            try:
                guard.require_own_site(request)
                if needs_key and not guard.admits(request):
                    raise Refusal(401, "This server needs its key, as a bearer token.", "invalid_api_key")
                return await handler(request)
            except (Refusal, AgentError) as error:
                refusal = error if isinstance(error, Refusal) else Refusal.of(error)
                is_for_a_person = not path.startswith("/v1") and "text/html" in request.headers.get("accept", "")
                return refusal_page(request, refusal) if is_for_a_person else refusal.response()
            except ClientDisconnect:
                return Response(status_code=400)

        return Route(path, guarded, methods=[method])

    @asynccontextmanager
    async def lifespan(app: Starlette) -> AsyncIterator[None]:
        await runs.carry_on()
        try:
            yield
        finally:
            await runs.drain()

    routes = [
        route("POST", "/v1/chat/completions", api.chat),
        route("POST", "/v1/responses", api.respond),
        route("GET", "/v1/responses/{id}", api.retrieve),
        route("POST", "/v1/responses/{id}/cancel", api.cancel),
        route("GET", "/v1/models", api.models),
        route("GET", "/v1/models/{name:path}", api.models),
        route("GET", "/", pages.home),
        route("POST", "/runs", pages.ask),
        route("GET", "/runs/{id}", pages.run),
        route("POST", "/runs/{id}/{action}", pages.act),
        route("GET", "/page.js", pages.script),
        route("POST", "/sign-in", pages.sign_in, needs_key=False),
        Route("/health", lambda request: json_response({"status": "ok"})),
    ]
    return Starlette(routes=routes, lifespan=lifespan, exception_handlers={HTTPException: _no_such_route})


class _API:
    def __init__(self, runs: Runs) -> None:
        self._runs = runs

    async def models(self, request: Request) -> Response:
        models = {
            name: {"id": name, "object": "model", "created": 0, "owned_by": "trm-runtime"} for name in self._runs.agents
        }
        if (name := request.path_params.get("name")) and name not in models:
            raise Refusal(404, f"The model {name!r:.80} does not exist.", "model_not_found")
        return json_response(models[name] if name else {"object": "list", "data": list(models.values())})

    async def chat(self, request: Request) -> Response:
        asked, run = await self._start(request, read_chat)
        return RunReply(run, ChatShape(run, asked.wants_usage), streams=asked.streams, owns_run=True)

    async def respond(self, request: Request) -> Response:
        asked, run = await self._start(request, read_response)
        if asked.is_background and not asked.streams:
            return await _as_it_stands(run)
        return RunReply(run, ResponseShape(run), streams=asked.streams, owns_run=not asked.is_background)

    async def retrieve(self, request: Request) -> Response:
        run = await self._runs.find(request.path_params["id"])
        if request.query_params.get("stream") != "true":
            return await _as_it_stands(run)
        if "starting_after" in request.query_params:
            raise Refusal(400, "A stream can only be read again from its start.", param="starting_after")
        return RunReply(run, ResponseShape(run), streams=True, owns_run=False)

    async def cancel(self, request: Request) -> Response:
        if (run := await self._runs.find(request.path_params["id"])).handle:
            run.handle.cancel()
            await run.result()
        elif run.is_open:
            raise Refusal(409, "Another process has this run, and only it can cancel it.", "elsewhere")
        return await _as_it_stands(run)

    async def _start(self, request: Request, read: Callable[[bytearray], Asked]) -> tuple[Asked, Run]:
        body = await body_of(request)
        asked = read(body) if len(body) < _READ_ON_THE_LOOP else await asyncio.to_thread(read, body)
        with _under_the_callers_span(request):
            return asked, await self._runs.start(asked)


async def _as_it_stands(run: Run) -> Response:
    return json_response(ResponseShape(run).whole(*((None, None) if run.is_open else await run.outcome())))


@contextmanager
def _under_the_callers_span(request: Request) -> Iterator[None]:
    if "traceparent" not in request.headers:
        yield
        return
    from opentelemetry import context, trace
    from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

    is_traced = trace.get_current_span().get_span_context().is_valid  # by the application that mounts this one
    token = context.attach(
        context.get_current() if is_traced else TraceContextTextMapPropagator().extract(request.headers)
    )
    try:
        yield
    finally:
        context.detach(token)


def _no_such_route(request: Request, error: Exception) -> Response:
    assert isinstance(error, HTTPException)
    return Refusal(error.status_code, f"{error.detail}. The API's base URL ends in /v1.", "not_found").response()
