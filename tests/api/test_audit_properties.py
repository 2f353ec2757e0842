"""Each audit question against brute-force checks, on seeded histories, through HTTP and PostgreSQL."""

import random
from itertools import groupby, pairwise

import msgspec
import pytest

from ledger.model.changes import MemberChange
from ledger.rules import RULE_SETS
from tests.support.auditing import between, is_under, ledger_of, periods, true_diff, whole_diff
from tests.support.histories import USERS, generate

LENGTH = 90


@pytest.fixture(scope="module", params=RULE_SETS)
async def world(request, api):
    history = generate(request.param, "record", seed=11, length=LENGTH, resources=10)
    states = [history.ledger.at(position) for position in range(LENGTH + 1)]
    return history, states, await ledger_of(api, history)


async def test_spans_equal_a_check_at_every_position(world):
    history, states, ledger = world
    chance, check, found = random.Random(1), history.ledger.rules.check, 0
    for action in history.actions * 3:
        user, resource = chance.choice(history.users), chance.choice(history.resources + history.groups)
        allowed = [check(state, user, action, resource) for state in states]
        runs = [
            list(run) for is_allowed, run in groupby(range(LENGTH + 1), allowed.__getitem__) if is_allowed
        ]
        expected = [(run[0], run[-1] + 1 if run[-1] < LENGTH else None) for run in runs]
        answer = await ledger.get("spans", principal=user, action=action, resource=resource)
        assert periods(answer) == expected, (user, action, resource)
        found += len(expected)
    assert found > 3


async def test_the_diff_of_every_entry_equals_brute_force(world):
    history, states, ledger = world
    chance, found = random.Random(2), 0
    for start, stop in pairwise(range(LENGTH + 1)):
        truths = {a: true_diff(history.ledger.rules, states[start], states[stop], a) for a in history.actions}
        action = chance.choice([a for a, truth in truths.items() if any(truth.values())] or history.actions)
        assert await whole_diff(ledger, action=action, **between(start, stop)) == truths[action], (
            stop,
            action,
        )
        found += any(truths[action].values())
    assert found > 15


async def test_a_diff_of_any_interval_with_any_filter_equals_brute_force(world):
    history, states, ledger = world
    chance = random.Random(3)
    for action in history.actions * 2:
        start, stop = chance.randint(0, LENGTH), chance.randint(0, LENGTH)
        filters = {
            "under": chance.choice([None, None, chance.choice(history.resources + history.groups)]),
            "principal": chance.choice([None, None, chance.choice(history.users)]),
        }
        found = await whole_diff(ledger, action=action, limit=7, **between(start, stop), **filters)
        expected = true_diff(history.ledger.rules, states[start], states[stop], action, **filters)
        assert found == expected, (start, stop, action, filters)


@pytest.mark.parametrize("rules", RULE_SETS)
async def test_a_preview_equals_what_submitting_then_does(api, rules):
    history, chance = generate(rules, "enforce", seed=6, length=LENGTH, resources=10), random.Random(4)
    ledger = await ledger_of(api, history, 10)
    for start, stop in pairwise(range(10, LENGTH + 1, 20)):
        body = {"events": msgspec.to_builtins(history.events[start:stop])}
        ends = history.ledger.at(start), history.ledger.at(stop)
        for body["action"] in ("read", chance.choice(history.actions)):
            expected = true_diff(history.ledger.rules, *ends, body["action"])
            assert await whole_diff(ledger, body, limit=9) == expected, (start, body["action"])
        assert (await ledger.ok("POST", "preview", body))["results"] == await ledger.submit(*body["events"])


@pytest.mark.parametrize("position", [60, LENGTH])
async def test_the_report_equals_brute_force(world, position):
    history, states, ledger = world
    rules, state = history.ledger.rules, states[position]
    under = None if position == LENGTH else max(state.resources(), key=lambda id: len(state.children(id)))
    resources = sorted(id for id in state.resources() if is_under(state, id, under))
    actions, query = {*rules.vocabulary.rights.names, "share"}, {"at": position, "under": under, "limit": 11}

    holdings = await ledger.pages("report/holdings", "holdings", **query)
    assert all(holding["route"] for holding in holdings)
    assert sorted((h["resource"], h["user"], a) for h in holdings for a in h["actions"]) == sorted(
        (id, user, a) for id in resources for user in state.users() for a in actions
        if rules.check(state, user, a, id)
    )  # fmt: skip

    public = await ledger.pages("report/public", "public", **query)
    assert sorted((p["resource"], a, p["open_to"]) for p in public for a in p["actions"]) == sorted(
        (id, a, open_to) for id in resources for a in actions if (open_to := rules.open_to(state, id, a))
    )

    no_admins = history.ledger.at(position)
    no_admins.redo(MemberChange("role:admin", admin, None, None) for admin in state.members("role:admin"))
    users = [*USERS, "user:stranger"]
    assert [each["resource"] for each in await ledger.pages("report/unmanaged", "unmanaged", **query)] == [
        id for id in resources if not any(rules.check(no_admins, u, rules.managing_action, id) for u in users)
    ]

    violations = await ledger.pages("report/violations", "events", at=position, limit=3)
    assert [item["position"] for item in violations] == [
        entry.position for entry in history.ledger.entries[: position + 1] if entry.outcome != "applied"
    ]
