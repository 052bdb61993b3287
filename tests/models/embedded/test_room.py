import asyncio

import pytest

from trm_runtime.models.embedded.room import Room


async def settle():
    for _ in range(10):
        await asyncio.sleep(0)


@pytest.mark.parametrize(
    ("shares", "waves"),
    [([0.01] * 6, [[0, 1, 2, 3], [4, 5]]), ([0.6, 0.3, 0.6, 0.1], [[0, 1], [2, 3]]), ([0.1, 5, 0.1], [[0], [1], [2]])],
)
async def test_calls_enter_in_order_as_far_as_they_fit(shares, waves):
    room, inside = Room(), []

    async def call(number):
        async with room.taken(shares[number]):
            inside.append(number)
            await asyncio.Event().wait()

    tasks = [asyncio.create_task(call(number)) for number in range(len(shares))]
    for wave in waves:
        await settle()
        assert inside == wave
        inside.clear()
        for number in wave:
            tasks[number].cancel()
    await asyncio.wait(tasks)


async def test_a_call_that_is_cancelled_in_the_queue_holds_nobody_up():
    room = Room()

    async def call(share):
        async with room.taken(share):
            pass

    async with room.taken(0.5):
        large, small = asyncio.create_task(call(1)), asyncio.create_task(call(0.1))
        await settle()
        assert not small.done()
        large.cancel()
        await asyncio.wait_for(small, 60)
