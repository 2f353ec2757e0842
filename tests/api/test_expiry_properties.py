"""A history with temporary grants, delivered in any order, gives the answers of the same history in order."""

import random

import msgspec
import pytest

from ledger.rules import RULE_SETS
from ledger.service.restating import corrector
from tests.api.test_late_properties import LENGTH, answer, by_event, facts, questions
from tests.support.expiring import expiring_history
from tests.support.feeds import DELIVERIES, day, delivered, in_order, settled


async def names_of(ledger):
    """For each position the id of its event, and for an end that of its grant."""
    items = await ledger.pages("events", "events", limit=1000)
    return [f"end of {items[each['grant']]['id']}" if "grant" in each else each.get("id") for each in items]


def without_hints(value):
    """Which names are unknown is always told as of now."""
    return value | dict.fromkeys(("unknown", "cause", "detail")) if isinstance(value, dict) else value


def comparable(value, names):
    """An end's sentence has the position of its grant."""
    found = msgspec.json.encode(by_event(without_hints(value), names)).decode()
    found = found.replace('"changed":false,', "")  # A restated violation does not say.
    for position, name in enumerate(names):
        found = found.replace(f"by entry {position} expired", f"by {name} expired")
    return msgspec.json.decode(found)


@pytest.mark.parametrize(
    ("rules", "seed"),
    [
        pytest.param(
            rules, seed, marks=() if (seed, rules) in ((0, "standard"), (1, "irods")) else pytest.mark.slow
        )
        for rules in RULE_SETS
        for seed in range(2)
    ],
)
async def test_any_delivery_gives_the_answers_of_the_history_in_order(
    shared_node, api, rules, seed, monkeypatch
):
    for name in ("GATHER_SECONDS", "REST_SECONDS", "LULL_SECONDS"):
        monkeypatch.setattr(corrector, name, 0.002)
    chance, history = random.Random(f"{rules} {seed}"), expiring_history(rules, seed, LENGTH, ties=False)
    arrived = delivered(history.events, DELIVERIES[(seed + RULE_SETS.index(rules)) % 4], seed)
    ledger, reference = [await api.new_ledger(rules=rules, mode="record") for _ in range(2)]
    live = shared_node.service.live_ledger(ledger.name)
    if chance.random() < 0.5:
        live.window.capacity = 15  # So that late entries take a replay of the log.
    await reference.submit(*msgspec.to_builtins(in_order(arrived)))

    cited = []
    for start in range(0, LENGTH, 6):
        results = await ledger.submit(*msgspec.to_builtins(arrived[start : start + 6]))
        if chance.random() < 0.3:
            await ledger.allows("ann", "read", "r0")  # The ends that the clock is owed are logged.
        if chance.random() < 0.5:
            await settled(ledger)
        for path, key, query in chance.sample(list(questions(history, chance)), 3):
            asked = path, key, query | {"known_at": chance.choice(results)["position"]}
            cited.append((asked, await answer(ledger, *asked)))
    for each in (ledger, reference):
        await each.allows("ann", "read", "r0")
    await settled(ledger)

    names, reference_names = await names_of(ledger), await names_of(reference)
    holdings = [
        ("report/holdings", "holdings", {"at": day(n), "action": "read"}) for n in range(3, LENGTH, 9)
    ]
    for asked in (*questions(history, chance), *holdings):
        expected = comparable(await answer(reference, *asked), reference_names)
        assert comparable(await answer(ledger, *asked), names) == expected, asked
    for asked, earlier in cited:
        assert without_hints(await answer(ledger, *asked)) == without_hints(earlier), asked
    counted, wanted = [await each.get("activity", step="day") for each in (ledger, reference)]
    assert counted["buckets"] == wanted["buckets"]
    period = {"since": day(10), "until": day(30), "limit": 9}
    found, expected = [await each.pages("events", "events", **period) for each in (ledger, reference)]
    assert {names[each["position"]] for each in found} - {None} == {
        reference_names[each["position"]] for each in expected
    }
    assert facts(live.state) == facts(shared_node.service.live_ledger(reference.name).state)
    *_, last = (await api.get("/v1/verify", ledger=ledger.name)).splitlines()
    assert msgspec.json.decode(last)["result"]["faults"] == []
