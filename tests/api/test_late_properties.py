"""A history delivered in any order gives the answers of the same history in order."""

import random

import msgspec
import pytest

from ledger.model.entries import decode_entry
from ledger.model.fold import fold_all
from ledger.model.state import State
from ledger.rules import RULE_SETS
from ledger.service.restating import corrector
from tests.support.feeds import DELIVERIES, day, delivered, in_order, settled, timed_history

LENGTH = 72
NOT_COMPARED = {"known_at", "restated", "next", "version", "late", "recorded_at", "pending", "changed"}


@pytest.fixture(autouse=True)
def prompt_corrections(monkeypatch):
    for name in ("GATHER_SECONDS", "REST_SECONDS", "LULL_SECONDS"):
        monkeypatch.setattr(corrector, name, 0.002)


def questions(history, chance):
    """Routes, each with the key of its list if it has pages, and parameters."""
    users = history.users[:5]
    for _ in range(5):
        at = day(chance.uniform(-1, LENGTH * 0.8))
        resource, action = chance.choice(history.resources), chance.choice(["read", *history.actions])
        asked = {"principal": chance.choice(users), "action": action, "resource": resource}
        yield "check", None, {**asked, "at": at, "explain": True}
        yield "acl", None, {"resource": resource, "at": at}
        yield "what", "resources", {"principal": asked["principal"], "action": "read", "at": at, "limit": 3}
        yield "spans", "spans", {**asked, "action": "read", "limit": 1}
    yield "who", None, {"resource": resource, "action": "read", "at": at}
    yield "report/holdings", "holdings", {"at": at, "action": "read"}
    yield "report/public", "public", {"at": at}
    yield "report/violations", "events", {"limit": 7}
    yield "report/violations", "events", {"under": resource, "since": day(5), "at": day(LENGTH * 0.6)}
    for _ in range(2):
        yield "diff", None, {"action": "read", "from": day(chance.uniform(0, LENGTH * 0.8)), "to": at}
    yield "diff", None, {"action": "share", "from": at}
    yield "report/holdings", "holdings", {"action": "read"}


async def answer(ledger, path, key, query):
    if key is not None:
        return await ledger.pages(path, key, **query)
    reply = await ledger.call("GET", path, **query)
    assert reply.status in (200, 404), reply.body
    reply.body.pop("unknown", None)  # It goes by every name that has arrived.
    return reply.body if reply.status == 200 else reply.body["field"]


def by_event(value, ids, is_top=True):
    """An answer with the ids of events in place of their positions."""
    if isinstance(value, list):
        return [by_event(each, ids, False) for each in value]
    if not isinstance(value, dict):
        return value
    if value.get("type") == "ledger.created":  # The two ledgers differ in their names and ages.
        return value["type"]
    positions = ("position", "from", "to")
    return {
        key: ids[each] if key in positions and each is not None else by_event(each, ids, False)
        for key, each in value.items()
        if key not in NOT_COMPARED and not (is_top and key in positions)
    }


async def ids_of(ledger):
    return [item.get("id") for item in await ledger.pages("events", "events", limit=1000)]


@pytest.mark.parametrize("rules", RULE_SETS)
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2, 3))])
async def test_any_delivery_gives_the_answers_of_the_history_in_order(shared_node, api, rules, seed):
    chance, history = random.Random(f"{rules} {seed}"), timed_history(rules, seed, LENGTH)
    arrived = delivered(history.events, DELIVERIES[(seed + RULE_SETS.index(rules)) % 4], seed)
    ledger, reference = [await api.new_ledger(rules=rules, mode="record") for _ in range(2)]
    live = shared_node.service.live_ledger(ledger.name)
    if chance.random() < 0.5:
        live.window.capacity = 15  # So that late entries take a replay of the log.
    await reference.submit(*msgspec.to_builtins(in_order(arrived)))

    cited = []
    for start in range(0, LENGTH, 6):
        await ledger.submit(*msgspec.to_builtins(arrived[start : start + 6]))
        if chance.random() < 0.5:
            await settled(ledger)
        position = await ledger.size() - 1
        for path, key, query in chance.sample(list(questions(history, chance)), 3):
            cited.append((path, key, query | {"known_at": position}))
        cited.append(("report/holdings", "holdings", {"at": position, "action": "read"}))
        cited[-4:] = [(each, await answer(ledger, *each)) for each in cited[-4:]]
    await settled(ledger)

    ids, reference_ids = await ids_of(ledger), await ids_of(reference)
    for asked in questions(history, chance):
        expected = by_event(await answer(reference, *asked), reference_ids)
        assert by_event(await answer(ledger, *asked), ids) == expected, asked
    for asked, earlier in cited:
        assert await answer(ledger, *asked) == earlier, asked
    counted, wanted = [await each.get("activity", step="week") for each in (ledger, reference)]
    assert counted["buckets"] == wanted["buckets"]
    assert (await ledger.get())["refusals"] == (await reference.get())["refusals"]
    period = {"since": day(10), "until": day(30), "limit": 9}
    found, expected = [await each.pages("events", "events", **period) for each in (ledger, reference)]
    assert {each.get("id") for each in found} - {None} == {each["id"] for each in expected}

    # The log alone, with no rule set, gives the same present.
    state = State()
    log = await live.read_entries(shared_node.service.db, range(live.size))
    fold_all(state, (decode_entry(log[position]) for position in sorted(log)))
    expected_state = shared_node.service.live_ledger(reference.name).state
    assert facts(state) == facts(expected_state)
    *_, last = (await api.get("/v1/verify", ledger=ledger.name)).splitlines()
    assert msgspec.json.decode(last)["result"]["faults"] == []


def facts(state):
    return {
        node.id: (
            (node.kind, node.name, node.parent, node.owner, node.inherit, node.status, node.successor),
            {principal: (row.allow, row.deny) for principal, row in state.rows(node.id).items()},
            set(state.members(node.id)),
        )
        for node in state.nodes()
    }
