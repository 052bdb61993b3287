"""The clients that `overhead.py` compares. Each runs in a process of its own, and reads every delta.

A contender takes the URL, the model and the number of callers, and gives an async function that makes one request and
returns its text.
"""

import asyncio
import json
import os
import re
import resource
import sys
import tempfile
import time
from pathlib import Path
from urllib.parse import urlsplit

QUESTION = "How do I prepare for a power outage?"
os.environ |= {"OPENAI_API_KEY": "unused", "LANGSMITH_TRACING": "false", "OPENAI_AGENTS_DISABLE_TRACING": "1"}


def bare_socket(url, model, size):
    idle = []
    bytes(1 << 20)  # or glibc maps a new buffer for each read, which no other client pays for

    async def request():
        body = json.dumps({"model": model, "question": QUESTION}).encode()
        reader, writer = idle.pop() if idle else await asyncio.open_connection("127.0.0.1", urlsplit(url).port)
        writer.write(b"POST / HTTP/1.1\r\ncontent-length: %d\r\n\r\n%s" % (len(body), body))
        texts, rest = [], b""
        while not rest.endswith(b"0\r\n\r\n"):
            *events, rest = (rest + await reader.read(1 << 16)).split(b"\n\n")
            for event in events:
                if event.endswith(b"}") and (choices := json.loads(event[event.index(b"{") :])["choices"]):
                    texts.append(choices[0]["delta"].get("content", ""))
        idle.append((reader, writer))
        return "".join(texts)

    return request


def plain_sdk(url, model, size):
    from openai import AsyncOpenAI

    client = AsyncOpenAI(base_url=url)

    async def request(prompt=None):
        messages, usage = [{"role": "user", "content": prompt or QUESTION}], {"include_usage": True}
        stream = await client.chat.completions.create(model=model, messages=messages, stream=True, stream_options=usage)
        return "".join([chunk.choices[0].delta.content or "" async for chunk in stream if chunk.choices])

    return request


def responses_sdk(url, model, size):
    from openai import AsyncOpenAI

    client = AsyncOpenAI(base_url=url)

    async def request():
        stream = await client.responses.create(model=model, input=QUESTION, stream=True)
        return "".join([event.delta async for event in stream if event.type == "response.output_text.delta"])

    return request


def anthropic_sdk(url, model, size):
    from anthropic import AsyncAnthropic

    client = AsyncAnthropic(base_url=url.removesuffix("/v1"), api_key="unused")

    async def request():
        messages = [{"role": "user", "content": QUESTION}]
        stream = await client.messages.create(model=model, messages=messages, max_tokens=1000, stream=True)
        return "".join([event.delta.text async for event in stream if event.type == "content_block_delta"])

    return request


def loop_by_hand(url, model, size):
    call = plain_sdk(url, model, size)

    async def request():
        answer, analysis, scored = await call(), "", []
        for step in range(1, 6):
            review = await call(f"{QUESTION}\n{answer}\n{analysis}\nReview it. End with SCORE: <0 to 1>")
            scored.append((float(re.findall(r"SCORE: ([\d.]+)", review)[-1]), answer))
            if step < 5:
                answer = await call(f"{QUESTION}\n{answer}\n{analysis}\n{review}\nImprove it.")
                analysis = await call(f"{QUESTION}\n{answer}\nAnalyse it.")
        return max(scored)[1]

    return request


def openai_agents(url, model, size):
    from agents import Agent, OpenAIChatCompletionsModel, Runner
    from openai import AsyncOpenAI

    agent = Agent(name="agent", model=OpenAIChatCompletionsModel(model, AsyncOpenAI(base_url=url)))

    async def request():
        events = Runner.run_streamed(agent, QUESTION).stream_events()
        raw = [event.data async for event in events if event.type == "raw_response_event"]
        return "".join(each.delta for each in raw if each.type == "response.output_text.delta")

    return request


def langgraph(url, model, size):
    from langchain_openai import ChatOpenAI
    from langgraph.graph import START, MessagesState, StateGraph

    chat = ChatOpenAI(model=model, base_url=url, stream_usage=True)

    async def answer(state):
        return {"messages": [await chat.ainvoke(state["messages"])]}

    graph = StateGraph(MessagesState).add_node(answer).add_edge(START, "answer").compile()

    async def request():
        stream = graph.astream({"messages": [("user", QUESTION)]}, stream_mode="messages")
        return "".join([message.content async for message, _ in stream])

    return request


def pydantic_ai(url, model, size):
    from pydantic_ai import Agent
    from pydantic_ai.models.openai import OpenAIChatModel
    from pydantic_ai.providers.openai import OpenAIProvider

    agent = Agent(OpenAIChatModel(model, provider=OpenAIProvider(base_url=url)))

    async def request():
        async with agent.run_stream(QUESTION) as run:
            return "".join([text async for text in run.stream_text(delta=True, debounce_by=None)])

    return request


def trm_runtime(url, model, size, *, refine=False, store=None, given=None):
    from trm_runtime import TRM, AgentPool, ChainOfThought, OpenAIModel

    strategy = TRM() if refine else ChainOfThought()
    pool = AgentPool(strategy, size=size, model=given or OpenAIModel(model, base_url=url), store=store)

    async def request():
        handle = await pool.reason(QUESTION)
        streamed = "".join([signal.text async for signal in handle.events() if signal.type == "llm.delta"])
        result = await handle.await_result()
        assert result.usage.calls == (14 if refine else 1) and result.answer in streamed
        return result.answer if refine else streamed

    return request


def trm_responses(url, model, size):
    from trm_runtime import OpenAIModel

    return trm_runtime(url, model, size, given=OpenAIModel(model, base_url=url, api="responses"))


def trm_anthropic(url, model, size):
    from trm_runtime import AnthropicModel

    return trm_runtime(
        url, model, size, given=AnthropicModel(model, base_url=url.removesuffix("/v1"), api_key="unused")
    )


def trm_with_store(url, model, size):
    from trm_runtime import SQLiteStore

    return trm_runtime(url, model, size, store=SQLiteStore(Path.cwd() / "runs.db"))


def trm_loop(url, model, size):
    return trm_runtime(url, model, size, refine=True)


def trm_loop_with_store(url, model, size):
    from trm_runtime import SQLiteStore

    return trm_runtime(url, model, size, refine=True, store=SQLiteStore(Path.cwd() / "runs.db"))


def trm_loop_with_otel(url, model, size):
    from opentelemetry import logs, metrics, trace
    from opentelemetry.sdk.logs import LoggerProvider
    from opentelemetry.sdk.logs.export import BatchLogRecordProcessor, InMemoryLogRecordExporter
    from opentelemetry.sdk.metrics import MeterProvider
    from opentelemetry.sdk.metrics.export import InMemoryMetricReader
    from opentelemetry.sdk.trace import TracerProvider
    from opentelemetry.sdk.trace.export import BatchSpanProcessor
    from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

    tracing, logging = TracerProvider(), LoggerProvider()
    tracing.add_span_processor(BatchSpanProcessor(InMemorySpanExporter()))
    logging.add_log_record_processor(BatchLogRecordProcessor(InMemoryLogRecordExporter()))
    trace.set_tracer_provider(tracing)
    logs.set_logger_provider(logging)
    metrics.set_meter_provider(MeterProvider([InMemoryMetricReader()]))
    return trm_loop(url, model, size)


def peak_mb():
    return int(re.search(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


async def measure(contender, url, tokens, pause, callers, each):
    """CPU per request, the loop's lag, and the peak memory after a tenth of the requests and at the end."""
    request, lags, peaks = contender(url, f"{tokens}-{pause}", callers), [], []

    async def caller(count):
        for _ in range(count):
            text = await request()
            assert len(text) > tokens * 4 and re.search(r"draft\d$", text), "a reply was not read whole"
            if next(finished) == max(1, callers * each // 10):
                peaks.append(peak_mb())

    async def watch():
        while True:
            before = time.perf_counter()
            await asyncio.sleep(0.05)
            lags.append(time.perf_counter() - before - 0.05)

    # Imports and the first connection are not the request's cost.
    global QUESTION
    asked, QUESTION = QUESTION, "warm up"
    await request()
    QUESTION = asked
    finished = iter(range(1, callers * each + 1))
    watcher, started = asyncio.create_task(watch()), time.process_time()
    await asyncio.gather(*(caller(each) for _ in range(callers)))
    cpu = (time.process_time() - started) * 1000 / (callers * each)
    watcher.cancel()
    lag = sorted(lags)[int(len(lags) * 0.99)] * 1000 if lags else 0
    return {"cpu": cpu, "lag": lag, "early_mb": peaks[0], "mb": peak_mb()}


if __name__ == "__main__":
    name, url, *numbers = sys.argv[1:]
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        print(json.dumps(asyncio.run(measure(globals()[name], url, *map(int, numbers)))))
