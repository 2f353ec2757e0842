import asyncio

import pytest

from ledger import turns
from ledger.turns import in_turns, pause


@pytest.fixture(autouse=True)
def short_turns(monkeypatch):
    monkeypatch.setattr(turns, "TURN_SECONDS", -1)


def counting(name, steps, trace):
    def work():
        try:
            for _ in range(steps):
                trace.append(name)
                pause()
            return name
        finally:
            trace.append(name.upper())

    return work


async def test_long_work_takes_turns():
    trace = []
    answers = await asyncio.gather(in_turns(counting("a", 3, trace)), in_turns(counting("b", 3, trace)))
    assert (answers, "".join(trace)) == (["a", "b"], "abababAB")


async def test_much_long_work_gets_one_turn_at_a_time():
    trace = []
    jobs = asyncio.gather(*(in_turns(counting("a", 10, trace)) for _ in range(20)))
    await asyncio.sleep(0)
    began = len(trace)
    for _ in range(10):
        await asyncio.sleep(0)
    assert 0 < len(trace) - began <= 10
    await jobs


async def test_cancelled_work_is_unwound():
    trace = []
    task = asyncio.create_task(in_turns(counting("a", 100, trace)))
    await asyncio.sleep(0)
    task.cancel()
    await asyncio.wait([task])
    assert (task.cancelled(), trace) == (True, ["a", "A"])


async def test_errors_come_out_and_the_next_work_runs():
    async def lost():
        raise OSError("lost")

    with pytest.raises(ZeroDivisionError):
        await in_turns(lambda: pause() or 1 / 0)
    with pytest.raises(OSError, match="lost"):
        await in_turns(pause, between=lost)
    assert await in_turns(lambda: 1) == 1


def test_a_pause_anywhere_else_does_nothing():
    assert counting("a", 2, [])() == "a"


@pytest.mark.parametrize("count", [0, 1, 10, 11, 95, 1000])
async def test_a_long_sort_pauses_and_gives_what_sorted_gives(count, monkeypatch):
    monkeypatch.setattr(turns, "SORTED_AT_ONCE", 10)
    items, pauses = [n * 7919 % 613 for n in range(count)], []

    async def note():
        pauses.append(None)

    assert await in_turns(lambda: turns.paced_sort(items), note) == sorted(items)
    assert len(pauses) >= count // 10
