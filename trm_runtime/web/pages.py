"""The pages: one to ask from, and each run's report, which is live while it runs."""

import asyncio
import time
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl

from starlette.requests import Request
from starlette.responses import HTMLResponse, RedirectResponse, Response

from trm_runtime.reports.live import live_page
from trm_runtime.reports.page import render, style_hash
from trm_runtime.reports.run import run_page
from trm_runtime.web.asking import Asked
from trm_runtime.web.errors import Refusal
from trm_runtime.web.guard import MAX_BODY, Guard, body_of
from trm_runtime.web.runs import Runs, store_of

_POLICY = (
    "default-src 'none'; script-src 'self'; connect-src 'self'; img-src data:; form-action 'self'; "
    "base-uri 'none'; frame-ancestors 'none'"
)
_HEADERS = {"cache-control": "no-store", "x-content-type-options": "nosniff", "referrer-policy": "same-origin"}


class Pages:
    def __init__(self, runs: Runs, guard: Guard) -> None:
        self._runs, self._guard = runs, guard

    async def home(self, request: Request) -> Response:
        recent = [(run, _ago(run.created_at)) for run in await self._runs.recent(20)]
        return _page(render("home.html", root=_root(request), models=list(self._runs.agents), recent=recent))

    async def ask(self, request: Request) -> Response:
        form = await _form(request)
        model, question = (
            form.get("model") or next(iter(self._runs.agents)),
            form.get("question", "").replace("\r\n", "\n"),
        )
        run = await self._runs.start(Asked(model, question, is_background=True))
        return RedirectResponse(f"{_root(request)}/runs/{run.id}", 303)

    async def run(self, request: Request) -> Response:
        run = await self._runs.find(request.path_params["id"])
        site: dict[str, Any] = {"root": _root(request), "is_live": run.is_open}
        if run.handle is None:
            store = store_of(run.agent)
            assert store
            return _page(await asyncio.to_thread(run_page, store, run.id, **site))
        result, error = await run.result() if not site["is_live"] else (None, None)
        known: dict[str, Any] = {
            "question": run.question,
            "created_at": run.created_at,
            "strategy": getattr(run.agent, "strategy", None),
        }
        return _page(await asyncio.to_thread(live_page, run.handle, result, error, **known, **site))

    async def act(self, request: Request) -> Response:
        run, form = await self._runs.find(request.path_params["id"]), await _form(request)
        if (action := request.path_params["action"]) not in ("cancel", "approve", "deny"):
            raise Refusal(404, "A run can be cancelled, and its calls approved or denied.", "not_found")
        if run.handle and action == "cancel":
            run.handle.cancel()
            await run.result()
        elif run.handle and action == "approve":
            run.handle.approve(form.get("call_id", ""))
        elif run.handle:
            run.handle.deny(form.get("call_id", ""), form.get("reason", ""))
        return RedirectResponse(f"{_root(request)}/runs/{run.id}", 303)

    async def sign_in(self, request: Request) -> Response:
        if not self._guard.is_key((await _form(request, 10_000)).get("key", "")):
            raise Refusal(401, "That is not the key.", "invalid_api_key")
        response, secure = RedirectResponse(f"{_root(request)}/", 303), request.scope["scheme"] == "https"
        response.set_cookie(self._guard.cookie, self._guard.token, httponly=True, samesite="strict", secure=secure)
        return response

    async def script(self, request: Request) -> Response:
        return Response(
            Path(__file__).with_name("page.js").read_bytes(), headers=_HEADERS, media_type="text/javascript"
        )


def refusal_page(request: Request, refusal: Refusal) -> Response:
    return _page(
        render("notice.html", root=_root(request), status=refusal.status, message=refusal.error["message"]),
        refusal.status,
    )


def _page(html: str, status: int = 200) -> Response:
    headers = _HEADERS | {"content-security-policy": f"{_POLICY}; style-src '{style_hash()}'"}
    return HTMLResponse(html.encode(errors="replace"), status, headers)


def _root(request: Request) -> str:
    """Where the app is mounted."""
    return str(request.scope.get("root_path", "")).rstrip("/")


async def _form(request: Request, limit: int = MAX_BODY) -> dict[str, str]:
    try:
        return dict(parse_qsl((await body_of(request, limit)).decode(errors="replace"), max_num_fields=10))
    except ValueError:
        raise Refusal(400, "The form has too many fields.") from None


def _ago(moment: float) -> str:
    seconds = time.time() - moment
    units = ((86_400, "d"), (3600, "h"), (60, "min"))
    return next((f"{seconds // size:.0f} {name} ago" for size, name in units if seconds >= size), "just now")
