import asyncio
import os
from select import select

import pytest

from trm_runtime import Verdict
from trm_runtime.workspace.command_check import CommandCheck


async def test_the_answer_and_the_question_reach_the_command_as_text(tmp_path):
    text = f"$(touch {tmp_path}/ran); 'ü'"
    assert await CommandCheck('cat; echo " $TRM_QUESTION" >&2', 30)(text, text) == Verdict(1, f"{text} {text}")
    assert not list(tmp_path.iterdir())


async def test_a_command_that_ignores_a_long_answer_still_gives_its_status():
    assert await CommandCheck("exit 4", 30)("q" * 500_000, "a" * 5_000_000) == Verdict(
        0, "The check `exit 4` exited with status 4."
    )


async def test_long_output_keeps_its_start_and_its_end_and_says_what_is_left_out():
    feedback = (await CommandCheck("echo first; yes | head -c 20000000; echo last; false", 60)("q", "a")).feedback
    assert feedback.startswith("first") and feedback.endswith("last") and "left out" in feedback
    assert len(feedback) < 8100


async def test_a_key_in_the_output_is_redacted(monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", "secret-0123456789")
    assert (await CommandCheck("echo $OPENAI_API_KEY", 30)("q", "a")).feedback == "[redacted]"


async def test_a_command_past_its_time_limit_fails():
    verdict = await CommandCheck("sleep 600", 0.2)("q", "a")
    assert verdict.score == 0 and "timed out" in verdict.feedback


async def test_a_child_left_in_the_background_does_not_hold_the_verdict_up():
    assert (await CommandCheck("sleep 600 & true", 60)("q", "a")).score == 1


@pytest.mark.parametrize("turns", [1, 2, 3, 50])
async def test_cancelling_ends_the_whole_process_group_even_while_it_starts(tmp_path, turns):
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    checking = asyncio.create_task(CommandCheck(f"(echo; exec sleep 60) > {pipe} & wait", 600)("q", "a"))
    for _ in range(turns + 1):
        await asyncio.sleep(0)
    assert select([reader], [], [], 30)[0] and os.read(reader, 1)  # holds the loop up until the grandchild runs
    checking.cancel()
    # The pipe ends only once the grandchild that holds it is dead.
    assert (await asyncio.to_thread(select, [reader], [], [], 30))[0] and os.read(reader, 1) == b""
    await asyncio.wait([checking])
    os.close(reader)
