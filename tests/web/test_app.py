import asyncio
import base64
import json
from contextlib import AsyncExitStack

import aiohttp
import openai
import pytest
from pydantic import BaseModel

from trm_runtime import TRM, AgentPool, ModelError, ReAct, Reply, Usage
from trm_runtime.testing import FunctionModel

web = pytest.importorskip("trm_runtime.web", exc_type=ImportError)
PICTURE = "data:image/png;base64,iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mNk+M9QDwADhgGAWjR9awAAAABJRU5ErkJggg=="  # noqa: E501


def saying(text):
    return {"model": "trm", "messages": [{"role": "user", "content": text}]}


class Writer:
    """Its second draft is accepted. Some questions make it wait, fail or write JSON."""

    def __init__(self):
        self.calls, self.waiting, self.cancelled, self.go = [], asyncio.Event(), asyncio.Event(), asyncio.Event()

    async def reply(self, call):
        self.calls.append(call)
        if "[fail]" in call.prompt:
            raise ModelError("The quota is spent.", "quota")
        if "[wait]" in call.prompt:
            self.waiting.set()
            try:
                await self.go.wait()
            except asyncio.CancelledError:
                self.cancelled.set()
                raise
        drafts = ('{"age": "x"}', '```json\n{"age": 7}\n```') if "[json]" in call.prompt else ("rough", "polished")
        review = f"SCORE: {1.0 if drafts[1] in call.prompt else 0.2}"
        return Reply({"reasoning": drafts[0], "improving": drafts[1], "supervising": review}[call.phase], Usage(10, 5))


@pytest.fixture
def writer():
    return Writer()


@pytest.fixture
async def served(host, writer):
    async with AsyncExitStack() as stack:

        async def start(strategy=None, api_key=None, wrap=lambda app: app, path="", **pool):
            agent = AgentPool(strategy or TRM(), model=FunctionModel(writer.reply), **{"size": 4} | pool)
            url = host(wrap(web.create_app({"trm": agent}, api_key=api_key)))
            client = openai.AsyncOpenAI(base_url=f"{url}{path}/v1", api_key=api_key or "none")
            return await stack.enter_async_context(client), await stack.enter_async_context(aiohttp.ClientSession(url))

        yield start
        writer.go.set()


async def test_history_instructions_and_images_reach_the_agent_and_sampling_settings_do_not(served, writer):
    client, _ = await served()
    parts = [{"type": "text", "text": "And this?"}, {"type": "image_url", "image_url": {"url": PICTURE}}]
    turns = [("system", "Be brief."), ("user", "Hi"), ("assistant", "Hello"), ("user", parts)]
    tools = [{"type": "function", "function": {"name": f"tool_{n}"}} for n in range(28)]
    messages = [{"role": role, "content": content} for role, content in turns]
    reply = await client.chat.completions.create(model="trm", messages=messages, temperature=0, tools=tools)
    assert (reply.choices[0].message.content, reply.usage.total_tokens) == ("polished", 15 * len(writer.calls))
    assert (
        reply.trm.items() >= {"score": 1, "accepted": True, "steps": 2, "termination_reason": "act_threshold"}.items()
    )
    system, *history, question = (first := writer.calls[0]).messages
    assert ("Be brief." in system.content, [each.content for each in history]) == (True, ["Hi", "Hello"])
    assert (len(question.images), first.tools, first.temperature) == (1, (), None)
    assert [each.id async for each in client.models.list()] == ["trm"]


async def test_a_stream_starts_at_once_stays_alive_and_has_the_answer_alone_as_content(served, writer, monkeypatch):
    monkeypatch.setattr("trm_runtime.web.replies._KEEP_ALIVE_SECONDS", 0.01)
    client, _ = await served()
    stream = await client.chat.completions.create(
        **saying("[wait]"), stream=True, stream_options={"include_usage": True}
    )
    assert [(await anext(stream)).choices[0].delta.role for _ in range(3)] == ["assistant", None, None]
    writer.go.set()
    *chunks, last = [each async for each in stream]
    deltas = [each.choices[0].delta for each in chunks]
    thoughts = "".join(getattr(each, "reasoning_content", "") for each in deltas)
    assert "".join(each.content or "" for each in deltas) == "polished" and "rough" in thoughts and "0.20" in thoughts
    assert (chunks[-1].choices[0].finish_reason, chunks[-1].trm["score"], last.usage.total_tokens) == ("stop", 1, 75)


async def test_responses_whole_streamed_and_followed_up(served, writer):
    client, _ = await served()
    async with client.responses.stream(model="trm", input="First?", instructions="Be brief.") as stream:
        first = await stream.get_final_response()
    assert (first.output_text, first.usage.total_tokens, "rough" in first.output[0].summary[0].text) == (
        "polished",
        75,
        True,
    )
    writer.calls.clear()
    parts = [{"type": "input_text", "text": "Next?"}, {"type": "input_image", "image_url": PICTURE}]
    await client.responses.create(
        model="trm", input=[{"role": "user", "content": parts}], previous_response_id=first.id
    )
    assert [each.content for each in writer.calls[0].messages[-3:-1]] == ["First?", "polished"]


async def test_a_background_run_is_a_handle_and_only_so_many_are_kept(served, writer, monkeypatch):
    monkeypatch.setattr("trm_runtime.web.runs._KEPT", 3)
    client, _ = await served()
    kept, dropped = [await client.responses.create(model="trm", input="[wait]", background=True) for _ in range(2)]
    assert (kept.status, (await client.responses.cancel(dropped.id)).status) == ("in_progress", "cancelled")
    for _ in range(30):
        await client.responses.create(model="trm", input="q")
    with pytest.raises(openai.NotFoundError):
        await client.responses.retrieve(dropped.id)
    writer.go.set()
    assert [each.type async for each in await client.responses.retrieve(kept.id, stream=True)][
        -1
    ] == "response.completed"
    assert (await client.responses.retrieve(kept.id)).output_text == "polished"


class Person(BaseModel):
    age: int


async def test_a_format_is_held_to_or_the_request_fails(served):
    client, _ = await served()
    reply = await client.chat.completions.parse(**saying("[json]"), response_format=Person)
    assert reply.choices[0].message.parsed == Person(age=7)
    assert (await client.responses.parse(model="trm", input="[json]", text_format=Person)).output_parsed == Person(
        age=7
    )
    with pytest.raises(openai.InternalServerError, match="format that was asked for"):
        await client.chat.completions.create(**saying("q"), response_format={"type": "json_object"})


@pytest.mark.parametrize("stream", [False, True])
async def test_a_client_that_leaves_cancels_its_run(served, writer, stream):
    _, http = await served()
    asking = asyncio.ensure_future(http.post("/v1/chat/completions", json=saying("[wait]") | {"stream": stream}))
    await writer.waiting.wait()
    (await asking).close() if stream else asking.cancel()
    await asyncio.wait_for(writer.cancelled.wait(), 30)


async def test_a_failed_run_is_paid_for_once_and_a_full_queue_says_when_to_come_back(served, writer):
    client, http = await served(size=1, max_queue=1)
    with pytest.raises(openai.APIStatusError, match="quota is spent") as failure:
        await client.chat.completions.create(**saying("[fail]"))
    assert (failure.value.status_code, len(writer.calls)) == (502, 1)
    with pytest.raises(openai.APIError, match="quota is spent"):
        [each async for each in await client.chat.completions.create(**saying("[fail]"), stream=True)]
    body = {"model": "trm", "input": "[wait]", "background": True}
    replies = [await http.post("/v1/responses", json=body) for _ in range(3)]
    assert ([each.status for each in replies], replies[-1].headers["retry-after"]) == ([200, 200, 429], "2")


def with_image(url, last=None):
    picture = {"role": "user", "content": [{"type": "image_url", "image_url": {"url": url}}]}
    return {"model": "trm", "messages": [picture, *filter(None, [last])]}


def with_schema(schema):
    return saying("q") | {"response_format": {"type": "json_schema", "json_schema": {"schema": schema}}}


async def test_bad_requests_name_their_cause_and_cost_nothing(served, writer, tmp_path):
    _, http = await served()
    (tmp_path / "a.png").write_bytes(base64.b64decode(PICTURE.partition(",")[2]))
    for body, status, cause in [
        ("{", 400, "JSON"),
        ("[" * 200_000, 400, "nested"),
        ("[]", 400, "object"),
        (saying("q") | {"model": "other"}, 404, "other"),
        (saying("q") | {"messages": "q"}, 400, "messages"),
        (saying("q") | {"messages": []}, 400, "messages"),
        (saying("q") | {"stream": "yes"}, 400, "stream"),
        (saying("q") | {"n": 2}, 400, "n must"),
        (saying("q") | {"tool_choice": "required"}, 400, "tool"),
        (saying(" "), 400, "question"),
        (saying(3), 400, "content"),
        (with_image(str(tmp_path / "a.png")), 400, "URL"),
        (with_image(str(tmp_path / "a.png"), {"role": "user", "content": "q"}), 400, "URL"),
        (with_image(f"data:/../{tmp_path}/a.png"), 400, "URL"),
        (with_schema({"type": 3}), 400, "schema"),
        (with_schema({"$ref": "other.json"}), 400, "outside"),
    ]:
        reply = await http.post("/v1/chat/completions", data=body if isinstance(body, str) else json.dumps(body))
        assert (reply.status, cause in (await reply.json())["error"]["message"]) == (status, True), body
    assert writer.calls == []


@pytest.mark.parametrize("is_stated", [True, False])
async def test_a_body_over_the_limit_is_refused(served, is_stated):
    async def body():
        for _ in range(33):
            yield bytes(1 << 20)

    _, http = await served()
    headers = {"content-length": str(33 << 20)} if is_stated else {}
    assert (await http.post("/v1/responses", data=body(), headers=headers)).status == 413


async def test_with_a_key_nothing_but_health_shows_without_it(served):
    client, http = await served(api_key="the-key")
    run = (await client.responses.create(model="trm", input="a secret question")).id
    for path in ["/", f"/runs/{run}", f"/v1/responses/{run}", "/v1/models"]:
        for headers in ({"accept": "text/html"}, {"authorization": "Bearer wrong"}):
            reply = await http.get(path, headers=headers)
            assert (reply.status, "secret" in await reply.text()) == (401, False)
        assert (await http.get(path, headers={"authorization": "Bearer the-key"})).status == 200
    assert [(await each).status for each in (http.get("/health"), http.post(f"/runs/{run}/cancel"))] == [200, 401]


@pytest.mark.parametrize(
    "headers",
    [
        {"origin": "https://other.example"},
        {"origin": "null"},
        {"host": "other.example"},
        {"sec-fetch-site": "cross-site"},
    ],
)
async def test_another_site_starts_nothing(served, writer, headers):
    _, http = await served()
    replies = [await http.post(path, json=saying("q"), headers=headers) for path in ("/v1/chat/completions", "/runs")]
    assert ([each.status for each in replies], writer.calls) == ([403, 403], [])


async def test_a_callers_span_is_the_parent(served, otel):
    client, _ = await served(ReAct())
    await client.chat.completions.create(**saying("q"), extra_headers={"traceparent": f"00-{'a' * 32}-{'b' * 16}-01"})
    parent = otel.span("invoke_agent").parent
    assert (parent.trace_id, parent.span_id) == (int("a" * 32, 16), int("b" * 16, 16))


async def test_it_can_be_mounted(served):
    from starlette.applications import Starlette
    from starlette.routing import Mount

    client, http = await served(wrap=lambda app: Starlette(routes=[Mount("/agent", app)]), path="/agent")
    assert (await client.responses.create(model="trm", input="q")).output_text == "polished"
    page = await http.post("/agent/runs", data={"question": "Mounted?"})
    assert page.url.path.startswith("/agent/runs/") and 'src="/agent/page.js"' in await page.text()
