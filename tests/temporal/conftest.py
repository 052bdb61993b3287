import asyncio
import os
import socket
import subprocess
import sys
from contextlib import suppress

import pytest
from temporal.dev_server import start_or_skip


@pytest.fixture(scope="session")
def address(tmp_path_factory):
    with start_or_skip(tmp_path_factory.mktemp("temporal")) as server:
        yield server.address


@pytest.fixture
def own_server(tmp_path):
    """A server that the test may kill."""
    with start_or_skip(tmp_path) as server:
        yield server


@pytest.fixture
def dead_address():
    """A port that is ours, and on which nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{held.getsockname()[1]}"


@pytest.fixture
def queue():
    return f"queue-{os.urandom(4).hex()}"


@pytest.fixture
async def work(address, queue):
    """Starts a worker on this loop, and gives the async function that stops it."""
    from trm_runtime.temporal import run_worker

    stops = []

    def start(agent, server=address):
        task = asyncio.create_task(run_worker(server, agent, task_queue=queue))

        async def stop():
            task.cancel()
            with suppress(asyncio.CancelledError):
                await task

        stops.append(stop)
        return stop

    yield start
    for stop in stops:
        await stop()


@pytest.fixture
async def connect(address, queue):
    """Makes clients of this test's queue."""
    from trm_runtime.temporal import TemporalAgent

    clients = []

    def make(strategy=None, server=address):
        clients.append(TemporalAgent(server, strategy, task_queue=queue))
        return clients[-1]

    yield make
    for client in clients:
        await client.aclose()


@pytest.fixture
def spawn(address, queue):
    """Starts `trm` commands against this test's queue, and kills those that are left."""
    processes = []

    def start(*args, env=None):
        command = [sys.executable, "-m", "trm_runtime.cli", *args, "--temporal", address, "--task-queue", queue]
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        processes.append(subprocess.Popen(command, env=os.environ | (env or {}), encoding="utf-8", **pipes))
        return processes[-1]

    yield start
    for process in processes:
        with process:
            process.kill()


@pytest.fixture
def until():
    async def wait(condition):
        async with asyncio.timeout(60):
            while not condition():
                await asyncio.sleep(0.02)

    return wait
