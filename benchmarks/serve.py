"""`trm serve` beside a hand-written Starlette proxy on the `openai` SDK, in one run, on Linux.

python benchmarks/serve.py
"""

import asyncio
import json
import os
import re
import resource
import socket
import statistics
import subprocess
import sys
import time
from pathlib import Path

import aiohttp


def proxy(url, model):
    import uvicorn
    from openai import AsyncOpenAI
    from starlette.applications import Starlette
    from starlette.responses import StreamingResponse
    from starlette.routing import Route

    client = AsyncOpenAI(base_url=url, api_key="unused")

    async def chat(request):
        stream = await client.chat.completions.create(**await request.json() | {"model": model})

        async def events():
            async for chunk in stream:
                yield f"data: {chunk.model_dump_json()}\n\n"
            yield "data: [DONE]\n\n"

        return StreamingResponse(events(), media_type="text/event-stream")

    listener = socket.create_server(("127.0.0.1", 0), backlog=2048)
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    print(f"http://127.0.0.1:{listener.getsockname()[1]}", file=sys.stderr, flush=True)
    app = Starlette(routes=[Route("/v1/chat/completions", chat, methods=["POST"])])
    uvicorn.Server(uvicorn.Config(app, log_level="warning", loop="asyncio")).run([listener])


async def ask(session, url, model="trm", question="How do I prepare for a power outage?"):
    """Milliseconds to the first chunk with text, and whether the whole answer came."""
    body = {"model": model, "messages": [{"role": "user", "content": question}], "stream": True}
    started, first, received = time.perf_counter(), None, bytearray()
    async with session.post(f"{url}/chat/completions", json=body) as response:
        async for data in response.content.iter_any():
            received += data
            first = first or (b"Keep" in received and (time.perf_counter() - started) * 1000)
    chunks = [json.loads(line[6:]) for line in received.splitlines() if line.startswith(b"data: {")]
    text = "".join(choice["delta"].get("content") or "" for chunk in chunks for choice in chunk["choices"])
    return first, len(text.split()) > 180 and text.endswith("draft1") and received.endswith(b"[DONE]\n\n")


async def measure(url, process, model, streams, rounds):
    def cpu():
        return sum(map(int, Path(f"/proc/{process.pid}/stat").read_text().split()[13:15])) / os.sysconf("SC_CLK_TCK")

    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as session:
        await ask(session, url, model, "warm up")
        idle = statistics.median([(await ask(session, url, model))[0] for _ in range(3 if rounds == 1 else 21)])
        before, whole = cpu(), 0
        for _ in range(rounds):
            whole += sum(each[1] for each in await asyncio.gather(*(ask(session, url, model) for _ in range(streams))))
    return idle, (cpu() - before) * 1000 / streams / rounds, streams * rounds - whole


def run(command, *load):
    with subprocess.Popen([sys.executable, *command], stderr=subprocess.PIPE, text=True) as process:
        try:
            return asyncio.run(
                measure(re.search(r"http://[\d.:]+", process.stderr.readline())[0] + "/v1", process, *load)
            )
        finally:
            process.kill()


def main():
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, Path(__file__).with_name("token_server.py")], **pipes) as server:
        url = server.stdout.readline().strip()
        print("| | first text when idle, ms: direct / trm / proxy | CPU a stream, ms: trm / proxy | lost |")
        print("| --- | --- | --- | --- |")
        for label, model, *load in (
            ("burst, 10 at once", "200-0", 10, 30),
            ("20 ms a token, 500 at once", "200-20", 500, 1),
        ):
            options = "--port", "0", "--concurrency", "500", "--strategy", "cot", "--base-url", url, "--model", model
            direct = asyncio.run(measure(url, server, model, 1, load[1]))
            ours = run(["-m", "trm_runtime.cli", "serve", *options], "trm", *load)
            theirs = run([__file__, url, model], model, *load)
            firsts = " / ".join(f"{each[0]:.1f}" for each in (direct, ours, theirs))
            print(f"| {label} | {firsts} | {ours[1]:.1f} / {theirs[1]:.1f} ({ours[1] / theirs[1]:.2f}) | {ours[2]} |")


if __name__ == "__main__":
    proxy(*sys.argv[1:]) if sys.argv[1:] else main()
