"""Requests a second on an AgentServer, an AgentPool and Temporal. It needs the `temporal` extra and command.

Each request is a TRM run that is accepted at once: two calls to a model server on loopback. Every process runs on
this machine, so Temporal's workers share the cores with its server.
"""

import argparse
import asyncio
import multiprocessing
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from loopback import Loopback, streamed
from temporal.dev_server import BINARY, DevServer

from trm_runtime import AgentPool, AgentServer, OpenAIModel
from trm_runtime.temporal import TemporalAgent

IN_FLIGHT = 64
MODEL_SECONDS = (0, 1)


def serve_model(pipe):
    """The model's name is the seconds that it takes."""

    def reply(request):
        server.requests.clear()
        response = streamed("SCORE: 1.0" if "Just because." in request.prompt else "Just because.")
        response.parts.insert(0, float(request.body["model"]))
        return response

    server = Loopback(reply)
    pipe.send(server.url)
    pipe.poll(None)  # until the benchmark ends


@contextmanager
def worker(address, queue, url, delay):
    options = ["--temporal", address, "--task-queue", queue, "--base-url", url, "--model", str(delay)]
    command = [sys.executable, "-m", "trm_runtime.cli", "worker", *options]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            if not (line := process.stderr.readline()).startswith("Serving"):
                sys.exit(line)
            yield
        finally:
            process.kill()


async def measure(agent, in_flight, seconds):
    """Requests a second, and the median request's time, with `in_flight` callers that each ask again at once."""

    async def caller(end):
        times = []
        while not times or time.perf_counter() < end:
            started = time.perf_counter()
            result = await (await agent.reason("Why?")).await_result(60)
            assert result.accepted and result.usage.calls == 2
            times.append(time.perf_counter() - started)
        return times

    async with agent:
        await asyncio.gather(*(caller(0) for _ in range(min(in_flight, 16))))  # imports and connections
        end = time.perf_counter() + seconds
        callers = await asyncio.gather(*(caller(end) for _ in range(in_flight)))
    # Each caller's own rate, so that waiting for the last one does not count as idle time.
    rate = sum(len(times) / sum(times) for times in callers)
    return f"{rate:,.1f} | {statistics.median(each for times in callers for each in times) * 1000:,.0f}"


def rows(address, url, delay, seconds):
    model = OpenAIModel(str(delay), base_url=url)
    yield "`AgentServer`", asyncio.run(measure(AgentServer(model=model), 1, seconds))
    yield (
        f"`AgentPool(size={IN_FLIGHT})`",
        asyncio.run(measure(AgentPool(size=IN_FLIGHT, model=model), IN_FLIGHT, seconds)),
    )
    queue = f"model-{delay}"
    with ExitStack() as workers:
        for name in ("Temporal, one worker", "Temporal, two workers"):
            workers.enter_context(worker(address, queue, url, delay))
            yield name, asyncio.run(measure(TemporalAgent(address, task_queue=queue), IN_FLIGHT, seconds))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=8, help="for each row (default: 8)")
    seconds = parser.parse_args().seconds
    if BINARY is None:
        sys.exit("The temporal command is missing: see docs/temporal.md.")
    ours, theirs = multiprocessing.Pipe()
    multiprocessing.get_context("spawn").Process(target=serve_model, args=(theirs,), daemon=True).start()
    url = ours.recv()
    print("| Runtime | Seconds a model call | Requests a second | Median request, ms |\n|---|---:|---:|---:|")
    with tempfile.TemporaryDirectory() as folder, DevServer(folder) as server:
        for delay in MODEL_SECONDS:
            for name, figures in rows(server.address, url, delay, seconds):
                print(f"| {name} | {delay} | {figures} |", flush=True)
    print(f"\n{os.cpu_count()} cores, {platform.system()} {platform.machine()}, Python {platform.python_version()}.")


if __name__ == "__main__":
    main()
