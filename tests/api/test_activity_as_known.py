import random

import msgspec
import pytest

from tests.support.histories import generate


@pytest.mark.parametrize("mode", ["enforce", "record"])
async def test_activity_as_known_at_a_position_stays_as_it_was(api, mode):
    ledger = await api.new_ledger(mode=mode)
    events = msgspec.to_builtins(generate("standard", mode, seed=3, length=60).events)
    days = random.Random(3)
    answers = []
    for start in range(0, len(events), 10):
        some = events[start : start + 10]
        await ledger.submit(
            *(each | {"occurred_at": f"2024-01-{days.randint(10, 28)}T00:00:00Z"} for each in some)
        )
        answers.append(await ledger.get("activity"))
    assert len({str(answer["buckets"]) for answer in answers}) == len(answers)
    for answer in answers:
        assert await ledger.get("activity", known_at=answer["known_at"]) == answer
    assert (await ledger.get("activity", known_at=0))["buckets"] == []
