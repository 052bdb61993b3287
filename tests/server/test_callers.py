"""The ways in which programs call an agent, over real HTTP and in real processes."""

import asyncio
import contextvars
import gc
import os
import signal
import subprocess
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor, as_completed
from textwrap import dedent

import pytest
from loopback import DONE, HANG, Response, chunk
from opentelemetry import trace

from trm_runtime import (
    TRM,
    AgentPool,
    AgentServer,
    BusyError,
    ChainOfThought,
    OpenAIModel,
    ReAct,
    RequestCancelled,
    RequestFailed,
)

DEADLINE = 60
HANGS = Response([chunk("Half"), HANG])
PRELUDE = """
import asyncio, os, sys, threading, time
from trm_runtime import *
model = OpenAIModel("tiny", base_url=sys.argv[1], max_retries=0)
agent = AgentServer(ChainOfThought(), model=model)

async def ask(question):
    return (await (await agent.reason(question)).await_result()).answer

async def leave_running():
    async for signal in (await agent.reason("hang")).events():
        if signal.type == "llm.delta":
            return
"""
posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")


def echo(request):
    """Repeats the last message. It hangs on `hang`, and calls the tool `work` when there is one."""
    last = request.body["messages"][-1]
    if "tools" in request.body and last["role"] == "user":
        return Response([chunk(tool_calls=[{"function": {"name": "work"}}]), DONE])
    return HANGS if last["content"] == "hang" else last["content"]


@pytest.fixture
def server(serve):
    return serve(echo)


@pytest.fixture
def model(server):
    return OpenAIModel("tiny", base_url=server.url, max_retries=0)


@pytest.fixture
def script(python, server):
    """The words that a script prints. It must end by itself, well and with no warning."""

    def run(source, url=server.url):
        done = python("-X", "dev", "-W", "ignore:This process", "-c", PRELUDE + dedent(source), url, timeout=DEADLINE)
        # The development mode also reports slow steps, which depend on the machine's load.
        assert (done.returncode, [line for line in done.stderr.splitlines() if " took " not in line]) == (0, [])
        return done.stdout.split()

    return run


async def answer(agent, question, **options):
    return (await (await agent.reason(question, **options)).await_result(DEADLINE)).answer


async def first_delta(handle):
    async for event in handle.events():
        if event.type == "llm.delta":
            break


async def test_reason_sync_works_inside_a_running_loop(model):
    with AgentServer(ChainOfThought(), model=model) as agent:
        assert agent.reason_sync("one", timeout=DEADLINE).answer == "one"
        assert await answer(agent, "two") == "two"


def test_an_async_tool_may_itself_call_reason_sync(model):
    async def work():
        return AgentServer(ChainOfThought(), model=model).reason_sync("inner", timeout=DEADLINE).answer

    with AgentServer(ReAct([work], tool_timeout=None), model=model) as agent:
        assert agent.reason_sync("outer", timeout=DEADLINE).answer == "inner"


def test_threads_beyond_the_first_are_told_that_the_agent_is_busy(model):
    with ThreadPoolExecutor(8) as threads, AgentServer(ChainOfThought(), model=model) as agent:
        calls = as_completed([threads.submit(agent.reason_sync, "hang") for _ in range(8)], DEADLINE)
        assert [type(next(calls).exception()) for _ in range(7)] == [BusyError] * 7
        agent.close()
        assert isinstance(next(calls).exception(), RequestCancelled)


def test_threads_queue_on_a_pool_and_each_gets_its_own_answer(model):
    questions = [f"q{number}" for number in range(40)]
    with ThreadPoolExecutor(10) as threads, AgentPool(ChainOfThought(), size=3, model=model) as pool:
        assert [result.answer for result in threads.map(pool.reason_sync, questions, timeout=DEADLINE)] == questions


def test_one_agent_serves_loop_after_loop_with_one_connection_each(script, server):
    source = """
        print(asyncio.run(ask("a")), asyncio.run(ask("b")), agent.reason_sync("c").answer, asyncio.run(ask("d")))
    """
    assert (script(source), server.connections) == (["a", "b", "c", "d"], 4)


def test_loops_on_several_threads_share_a_model(model):
    def on_own_loop(question):
        return asyncio.run(answer(AgentServer(ChainOfThought(), model=model), question))

    with ThreadPoolExecutor(4) as threads:
        assert "".join(threads.map(on_own_loop, "abcdefgh", timeout=DEADLINE)) == "abcdefgh"


def test_the_http_client_and_the_store_are_loaded_and_written_off_the_loop(script, tmp_path):
    source = f"""
        import sqlite3
        on_loop, off_loop, connect = set(), set(), sqlite3.connect

        def note(name):
            (on_loop if threading.current_thread() is threading.main_thread() else off_loop).add(name)

        def traced(*args, **options):
            connection = connect(*args, **options)
            connection.set_trace_callback(lambda _: note("sql"))
            return connection

        sqlite3.connect = traced
        agent = AgentServer(ChainOfThought(), model=model, store=SQLiteStore({str(tmp_path / "runs.db")!r}))
        on_loop.clear()
        sys.addaudithook(lambda event, args: event == "import" and note(args[0].partition(".")[0]))
        asyncio.run(ask("a"))
        print(*sorted((off_loop - on_loop) & {{"openai", "aiohttp", "httpx2", "sql"}}))
    """
    assert script(source) == ["aiohttp", "sql"]


@posix
def test_a_forked_child_works_and_leaves_the_parents_connection_alone(script, server):
    source = """
        import gc
        agent.reason_sync("before")
        if os.fork() == 0:
            print(agent.reason_sync("child").answer, asyncio.run(ask("again")))
            agent.close()
            gc.collect()
            sys.exit()
        print(os.wait()[1], agent.reason_sync("parent").answer)
    """
    assert script(source) == ["child", "again", "0", "parent"]


@posix
def test_a_child_forked_from_a_loop_in_mid_request_finds_the_agent_free(script):
    source = """
        import multiprocessing

        async def main():
            await leave_running()
            child = multiprocessing.get_context("fork").Process(target=lambda: print(agent.reason_sync("child").answer))
            child.start()
            await asyncio.to_thread(child.join)
            print(child.exitcode, agent.busy)

        asyncio.run(main())
    """
    assert script(source) == ["child", "0", "True"]


ENDINGS = {
    "request_running": "asyncio.run(leave_running())",
    "loop_left_open": "loop = asyncio.new_event_loop(); loop.run_until_complete(leave_running())",
    "loop_closed_by_hand": "loop = asyncio.new_event_loop(); loop.run_until_complete(ask('a')); loop.close()",
    "agent_dropped": "import gc; agent.reason_sync('a'); del agent, model; gc.collect()",
    "daemon_thread_waiting": """
        agent.reason_sync("a")
        threading.Thread(target=agent.reason_sync, args=["hang"], daemon=True).start()
        while agent.state.streaming_text != "Half":
            time.sleep(0.01)
    """,
    "tools_blocked": """
        async def work():
            await asyncio.to_thread(time.sleep, 600)
        AgentServer(ReAct([work], tool_timeout=0.05), model=model).reason_sync("a")
        def work():
            time.sleep(600)
        AgentServer(ReAct([work], tool_timeout=0.05), model=model).reason_sync("a")
    """,
}


@pytest.mark.parametrize("source", ENDINGS.values(), ids=ENDINGS)
def test_a_script_that_just_ends_exits_with_no_warning(script, source):
    assert script(dedent(source) + "\nprint('end')") == ["end"]


def test_a_thread_that_outlives_the_main_one_is_still_served(script, server):
    source = """
        def late():
            threading.main_thread().join()
            print(agent.reason_sync("late").answer)

        threading.Thread(target=late).start()
    """
    assert script(source, server.url.replace("127.0.0.1", "localhost")) == ["late"]


@posix
@pytest.mark.parametrize("call", ["agent.reason_sync('hang')", "asyncio.run(ask('hang'))"])
def test_ctrl_c_cancels_the_run_and_exits_with_no_warning(serve, call):
    asked = threading.Event()
    server = serve(lambda _: asked.set() or HANGS)
    source = f"""
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    {call}
except KeyboardInterrupt:
    print(agent.busy, agent.state.termination_reason)
"""
    command = [sys.executable, "-W", "default", "-c", PRELUDE + source, server.url]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert asked.wait(DEADLINE)
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=DEADLINE) == ("False cancelled\n", "")
        finally:
            process.kill()


def test_a_model_that_exits_does_not_take_the_background_loop_with_it(script):
    source = """
        import logging
        logging.disable()

        class Exits:
            async def complete(self, call, stream):
                sys.exit()

        try:
            AgentServer(ChainOfThought(), model=Exits()).reason_sync("a")
        except RequestFailed:
            print("failed", agent.reason_sync("next").answer)
    """
    assert script(source) == ["failed", "next"]


@pytest.mark.parametrize("listens", [True, False])
async def test_a_run_goes_on_without_its_listener_and_leaks_nothing(serve, listens):
    server = serve([Response([chunk("a"), 0.02, chunk("b"), DONE])])
    async with AgentServer(ChainOfThought(), model=OpenAIModel("tiny", base_url=server.url)) as agent:
        handle = await agent.reason("Why?")
        if listens:
            await first_delta(handle)
        assert (await handle.await_result(DEADLINE)).answer == "ab"
    left = weakref.ref(handle)
    del agent, handle
    async with asyncio.timeout(DEADLINE):
        while left() or len(asyncio.all_tasks()) > 1 or server.open_connections:
            await asyncio.sleep(0.01)
            gc.collect()


async def test_a_cancel_closes_the_connection_and_frees_the_agent(model, server):
    async with AgentServer(ChainOfThought(), model=model) as agent:
        handle = await agent.reason("hang")
        await first_delta(handle)
        await asyncio.to_thread(handle.cancel)
        with pytest.raises(RequestCancelled):
            await handle.await_result(DEADLINE)
        assert await asyncio.to_thread(server.requests[0].closed.wait, DEADLINE)
        assert await answer(agent, "next") == "next"


async def test_closing_a_pool_closes_every_connection_and_resolves_every_handle(model, server):
    async with AgentPool(ChainOfThought(), size=2, model=model) as pool:
        handles = [await pool.reason("hang") for _ in range(5)]
        await asyncio.gather(*map(first_delta, handles[:2]))
    assert [handle.status for handle in handles] == ["cancelled"] * 5
    assert [request.closed.wait(DEADLINE) for request in server.requests] == [True, True]


@pytest.mark.parametrize("how", ["cancel", "close"])
async def test_an_async_tool_stops_with_its_request(model, how):
    started, stopped = asyncio.Event(), asyncio.Event()

    async def work():
        started.set()
        try:
            await asyncio.Event().wait()
        finally:
            stopped.set()

    async with asyncio.timeout(DEADLINE), AgentServer(ReAct([work], tool_timeout=None), model=model) as agent:
        handle = await agent.reason("Why?")
        await started.wait()
        handle.cancel() if how == "cancel" else await agent.aclose()
        await stopped.wait()
        assert handle.status == "cancelled"


@pytest.mark.parametrize("role", ["tool", "check"])
async def test_a_function_that_blocks_holds_up_neither_the_loop_nor_the_next_request(model, role):
    entered, release = threading.Event(), threading.Event()

    def work(*_, **__):
        if not entered.is_set():
            entered.set()
            release.wait()
        return True

    strategy = ReAct([work], tool_timeout=None) if role == "tool" else TRM(checks=[work], critic=False)
    async with AgentServer(strategy, model=model) as agent:
        try:
            handle = await agent.reason("Why?")
            assert await asyncio.to_thread(entered.wait, DEADLINE)
            handle.cancel()
            assert await answer(agent, "next")
        finally:
            release.set()


async def test_a_tool_that_hangs_times_out_and_the_model_is_told(model):
    async def work():
        await asyncio.Event().wait()

    async with AgentServer(ReAct([work], tool_timeout=0.01), model=model) as agent:
        assert "timed out" in await answer(agent, "Why?")


@pytest.mark.parametrize("is_async", [True, False])
@pytest.mark.parametrize("kind", [OSError, asyncio.CancelledError, SystemExit, KeyboardInterrupt, StopIteration])
async def test_whatever_a_tool_or_check_raises_the_agent_takes_the_next_request(model, kind, is_async):
    def blocking(*_, **__):
        raise kind

    async def awaiting(*_, **__):
        raise kind

    work = awaiting if is_async else blocking
    work.__name__ = "work"
    async with AgentServer(ReAct([work]), model=model) as agent:
        assert [kind.__name__ in await answer(agent, "Why?") for _ in range(2)] == [True, True]
    async with AgentServer(TRM(critic=False), model=model) as agent:
        with pytest.raises(RequestFailed, match=kind.__name__):
            await answer(agent, "Why?", checks=[work])
        assert await answer(agent, "Why?", checks=[lambda question, answer: True])


@pytest.mark.parametrize("role", ["tool", "async_tool", "check"])
@pytest.mark.parametrize("way", ["queued", "sync"])
async def test_functions_see_the_context_and_the_trace_of_their_own_request(model, role, way):
    user, seen = contextvars.ContextVar("user"), []

    def work(*_, **__):
        seen.append((user.get(), trace.get_current_span().get_span_context().trace_id))
        user.set("spoilt")
        return True

    async def awaited():
        return work()

    awaited.__name__ = "work"
    strategy = TRM(checks=[work], critic=False) if role == "check" else ReAct([work if role == "tool" else awaited])
    async with AgentPool(strategy, size=1, model=model) as pool:
        handles = []
        for number in (1, 2, 3):
            user.set(number)
            with trace.use_span(trace.NonRecordingSpan(trace.SpanContext(number, 1, False))):
                if way == "sync":
                    pool.reason_sync("Why?", timeout=DEADLINE)
                else:
                    handles.append(await pool.reason("Why?"))
        await asyncio.gather(*(handle.await_result(DEADLINE) for handle in handles))
    assert (seen, user.get()) == ([(1, 1), (2, 2), (3, 3)], 3)
