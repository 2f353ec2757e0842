"""A deleted user's tokens end, the next bearer of the name inherits nothing, and memberships are listed."""

from datetime import UTC, datetime, timedelta

import pytest
from msgspec.structs import replace

from tests.support.api import added, created, deleted, event, granted, updated
from tests.support.feeds import day, settled
from tests.support.nodes import running_node
from tests.support.states import is_on_disk, save_states

ASKED = {"principal": "user:bob", "action": "read", "resource": "doc"}


async def token_of_bob(ledger):
    return await ledger.with_new_token("submit", "audit", user="user:bob")


async def statuses(bob):
    asked = [await bob.call("GET", "check", **ASKED, consistency=each) for each in ("fresh", "cached")]
    return {reply.status for reply in (*asked, await bob.call("POST", "events", updated("bob", "doc")))}


async def test_a_token_ends_in_the_ledger_that_deleted_its_user_and_a_new_one_works(api):
    ledger, other = await api.new_ledger(), await api.new_ledger()
    await ledger.apply(created("ann", "doc"))
    leaver = await token_of_bob(ledger)
    assert (await ledger.submit(deleted("ann", "user:bob")))[0]["outcome"] == "refused"
    assert 401 not in await statuses(leaver)
    await ledger.apply(deleted("system", "user:bob"), granted("ann", "doc", "bob", "write"))
    assert await statuses(leaver) == {401}
    assert 401 not in await statuses(leaver.ledger(other.name))
    assert await statuses(await token_of_bob(ledger)) == {200, 201}


async def test_a_token_from_a_node_whose_clock_is_ahead_ends_too(databases, tmp_path):
    async with running_node(await databases.migrated(), tmp_path, projector=False) as node:
        ledger, system = await node.api.new_ledger(), node.service.system.state
        system.head = replace(system.head, recorded_at=datetime.now(UTC) + timedelta(seconds=50))
        leaver = await token_of_bob(ledger)
        await ledger.apply(deleted("system", "user:bob"))
        assert await statuses(leaver) == {401}


async def test_another_node_agrees_also_from_a_saved_state(databases, tmp_path):
    database = await databases.migrated()
    async with running_node(database, tmp_path, projector=False) as first:
        ledger = await first.api.new_ledger()
        leaver = await token_of_bob(ledger)
        await ledger.apply(deleted("system", "user:bob"))
        newcomer = await token_of_bob(ledger)
        await save_states(first.service)
    async with running_node(database, tmp_path, projector=False) as second:
        assert is_on_disk(second.service.live_ledger(ledger.name).state)
        async with running_node(database, tmp_path, projector=False) as third:
            there = second.api.ledger(ledger.name)
            ledger = third.api.ledger(ledger.name)
            assert await statuses(there.using(leaver.token)) == {401}
            assert 401 not in await statuses(there.using(newcomer.token))
            await ledger.apply(deleted("system", "user:bob"))
            assert await statuses(there.using(newcomer.token)) == {401}


@pytest.mark.parametrize("order", [(0, 1, 2, 3, 4), (0, 3, 4, 1, 2), (0, 1, 2, 4, 3)])
async def test_a_newcomer_sees_nothing_of_the_leaver_however_late_it_arrives(api, order):
    ledger = await api.new_ledger(mode="record")
    leaver = await token_of_bob(ledger)
    history = [
        created("ann", "doc", occurred_at=day(1)),
        granted("ann", "doc", "bob", "write", occurred_at=day(2)),
        updated("bob", "doc", occurred_at=day(3)),
        deleted("system", "user:bob", occurred_at=day(5)),
        granted("ann", "doc", "bob", "read", occurred_at=day(7)),
    ]
    await ledger.submit(*(history[index] for index in order))
    await settled(ledger)
    newcomer, hired = await token_of_bob(ledger), order.index(4) + 1
    assert await statuses(leaver) == {401}
    assert [item["position"] for item in await newcomer.pages("events", "events")] == [hired]
    assert [span["from"] for span in (await newcomer.get("spans", **ASKED))["spans"]] == [hired]
    assert len((await ledger.get("spans", **ASKED))["spans"]) == 2
    assert [await newcomer.allows("bob", "read", "doc", at=day(n)) for n in (4, 8)] == [False, True]
    assert await ledger.allows("bob", "read", "doc", at=day(4))


async def test_a_deny_that_arrives_after_the_deletion_bars_the_user(api):
    ledger = await api.new_ledger(mode="record")
    await ledger.apply(
        created("ann", "doc", occurred_at=day(1)),
        granted("ann", "doc", "authenticated", "read", occurred_at=day(1)),
        deleted("system", "user:bob", occurred_at=day(5)),
        granted("ann", "doc", "bob", deny=["read"], occurred_at=day(3)),
    )
    await settled(ledger)
    assert [await ledger.allows("bob", "read", "doc", at=at) for at in (day(2), day(6), None)] == [
        True,
        False,
        False,
    ]


async def test_diff_shows_what_lifting_a_bar_gives(api):
    ledger = await api.new_ledger()
    barred = await ledger.apply(
        created("ann", "doc"),
        granted("ann", "doc", "authenticated", "read"),
        granted("ann", "doc", "bob", deny=["read"]),
        deleted("system", "user:bob"),
    )
    assert (await ledger.get("groups", member="user:bob", effective=True))["memberships"] == []
    await ledger.apply(added("system", "group:staff", "bob"))
    diff = await ledger.get("diff", action="read", **{"from": barred})
    assert diff["gained"] == [{"user": "user:bob", "resource": "doc"}]
    assert not await ledger.allows("bob", "read", "doc", at=barred)


async def test_members_and_groups_are_listed_direct_or_effective_at_any_time(api):
    ledger = await api.new_ledger()
    before = await ledger.apply(
        added("system", "group:eng", "bob"),
        added("system", "group:all", "group:eng"),
        added("system", "group:all", "ann"),
        added("system", "role:guest", "authenticated"),
    )
    await ledger.apply(event("member.removed", "system", group="group:eng", member="bob"))

    async def listed(path, **query):
        found = await ledger.pages(path, "memberships", limit=1, **query)
        return [(each[path.removesuffix("s")], each["via"], each["position"]) for each in found]

    direct = [("group:eng", None, 2), ("user:ann", None, 3)]
    assert await listed("members", group="group:all", at=before) == direct
    assert await listed("members", group="group:all", effective=True) == direct
    assert await listed("members", group="group:all", effective=True, at=before) == [
        *direct,
        ("user:bob", "group:eng", 1),
    ]
    assert await listed("groups", member="user:bob") == []
    assert await listed("groups", member="user:bob", effective=True, known_at=before) == [
        ("group:all", "group:eng", 2),
        ("group:eng", None, 1),
        ("role:guest", "authenticated", 4),
    ]
    assert (await ledger.call("GET", "members", group="group:all", at=1)).status == 404
    assert (await ledger.call("GET", "members", group="user:bob")).status == 422


async def test_under_arvados_a_grant_makes_a_member(api):
    ledger = await api.new_ledger(rules="arvados")
    await ledger.apply(
        created("ann", "group:lab", "group"), granted("system", "group:lab", "bob", "can_read")
    )
    members = await ledger.pages("members", "memberships", group="group:lab")
    assert [each["member"] for each in members] == ["user:ann", "user:bob"]
    assert await ledger.pages("groups", "memberships", member="user:bob") == members[1:]
