import asyncio

import pytest

from ledger.service import upgrade
from ledger.service.restating import corrector
from tests.support.api import added, created, deleted, event, granted, revoked, updated
from tests.support.feeds import day, settled
from tests.support.nodes import running_node
from tests.support.postgres import connected, execute
from tests.support.processes import eventually

BOB = {"principal": "user:bob", "action": "read", "resource": "doc"}


def on(number, each):
    return each | {"occurred_at": day(number)}


OVERTAKEN = (
    on(0, created("ann", "doc")),
    on(20, revoked("ann", "doc", "bob")),
    on(10, granted("ann", "doc", "bob", "read")),
)


async def corrections(ledger):
    return await ledger.pages("events", "events", type="ledger.restated")


@pytest.fixture
async def ledger(api):
    return await api.new_ledger(mode="record")


async def test_a_grant_that_its_revoke_overtook_is_ended_by_a_correction(ledger):
    await ledger.apply(*OVERTAKEN)
    await settled(ledger)
    assert await ledger.get("check", **BOB) == {"allowed": False, "position": 4}
    assert await ledger.get("check", **BOB, at=3) == {"allowed": True, "position": 3}
    (correction,) = await corrections(ledger)
    assert (correction["known_at"], correction["late_entries"]) == (3, [3])
    assert (await ledger.pages("events", "events", resource="doc"))[-1]["here"]["after"] == {"acl": []}
    assert [item["position"] for item in await ledger.pages("events", "events", late=True)] == [3]

    (span,) = (await ledger.get("spans", **BOB))["spans"]
    assert (span["from"], span["opened"]["effective_at"], span["opened"]["late"]) == (3, day(10), True)
    assert (span["to"], span["closed"]["effective_at"]) == (2, day(20))


async def test_an_answer_at_a_time_says_what_it_rests_on_and_can_be_had_again(ledger):
    await ledger.apply(*OVERTAKEN[:2])
    first = await ledger.get("check", **BOB, at=day(15))
    assert first == {"allowed": False, "position": 1, "known_at": 2}
    await ledger.apply(OVERTAKEN[2])
    await settled(ledger)
    restated = await ledger.get("check", **BOB, at=day(15))
    assert restated == {"allowed": True, "position": 1, "known_at": 4, "restated": True}
    assert await ledger.get("check", **BOB, at=day(15), known_at=2) == first
    assert "restated" not in await ledger.get("check", **BOB, at=day(5))
    assert (await ledger.call("GET", "check", **BOB, known_at=5)).body["field"] == "known_at"
    assert (await ledger.call("GET", "check", **BOB, at=3, known_at=2)).body["field"] == "at"


async def test_a_correction_does_not_make_the_rest_of_a_backfill_late(ledger):
    await ledger.apply(*OVERTAKEN)
    await settled(ledger)
    assert await ledger.submit(on(21, updated("ann", "doc"))) == [{"position": 5, "outcome": "applied"}]


async def test_verdicts_follow_once_the_missing_events_have_arrived(ledger):
    early = await ledger.submit(on(2, granted("ann", "doc", "bob", "write")))
    assert (early[0]["outcome"], (await ledger.get())["refusals"]) == ("refused", 1)
    await ledger.submit(on(1, created("ann", "doc")), on(3, updated("bob", "doc")))
    await settled(ledger)
    assert await ledger.allows("bob", "write", "doc")
    assert (await ledger.get())["refusals"] == 0
    assert await ledger.pages("report/violations", "events") == []
    logged = await ledger.pages("report/violations", "events", at=3)
    assert [item["outcome"] for item in logged] == ["refused", "flagged"]
    item = await ledger.get("events/1", restate=True)
    assert (item["outcome"], item["restated"]) == ("refused", {"outcome": "applied"})
    because = (await ledger.get("check", **BOB, explain=True))["because"]
    assert [step["position"] for step in because] == [1]


async def test_what_the_ledger_itself_refused_is_never_applied_later(api, ledger):
    await ledger.apply(on(1, created("ann", "secret")))
    eve = await ledger.with_new_token("submit", user="user:eve")
    await eve.submit(granted("eve", "secret", "eve", "manage"), granted("eve", "doc", "eve", "manage"))
    batch = granted("ann", "doc", "bob", "read"), granted("ann", "secret", "bob", "read")
    await ledger.submit(*batch, atomic=True)
    await ledger.submit(granted("ann", "secret", "cy", "read", if_version=99))
    await ledger.apply(on(0, created("ann", "doc")))
    await settled(ledger)
    for resource in ("doc", "secret"):
        for when in ({}, {"known_at": 7}):
            assert (await ledger.get("acl", resource=resource, **when))["acl"] == []


async def test_a_bound_token_sees_no_earlier_resource_of_the_same_id(ledger):
    await ledger.apply(on(30, created("bob", "doc")))
    await ledger.submit(on(1, created("ann", "doc", name="Merger")), on(20, deleted("ann", "doc")))
    await settled(ledger)
    bob = await ledger.with_new_token("audit", user="user:bob")
    assert (await ledger.get("acl", resource="doc", at=day(10)))["name"] == "Merger"
    assert (await bob.call("GET", "acl", resource="doc", at=day(10))).status == 404
    assert (await bob.get("acl", resource="doc", at=day(30)))["owner"] == "user:bob"


async def test_a_late_event_that_changes_nothing_ends_its_stretch_only_after_a_while(ledger, monkeypatch):
    await ledger.apply(
        on(0, created("ann", "doc")), on(2, updated("ann", "doc")), on(1, updated("ann", "doc"))
    )
    await settled(ledger)
    assert await corrections(ledger) == []
    monkeypatch.setattr(corrector, "CLOSE_ENTRIES", 0)
    await ledger.apply(on(3, updated("ann", "doc")))
    (correction,) = await eventually(lambda: corrections(ledger))
    assert "reached" not in correction


async def test_a_long_correction_takes_several_entries_of_one_commit(ledger):
    await ledger.submit(*(on(2, created("ann", f"file-{number}", parent="top")) for number in range(900)))
    await ledger.apply(on(1, created("ann", "top")))
    await settled(ledger)
    *first, last = await corrections(ledger)
    assert first
    assert all(each["continued"] and each["recorded_at"] == last["recorded_at"] for each in first)
    assert (
        len(await ledger.pages("what", "resources", principal="user:ann", action="read", limit=1000)) == 901
    )


async def test_a_corrected_membership_cites_the_entry_that_added_it_and_can_be_ended(ledger):
    await ledger.apply(on(0, created("ann", "doc")), on(0, granted("ann", "doc", "group:lab", "read")))
    removed = event("member.removed", "system", group="group:lab", member="bob")
    await ledger.apply(on(9, added("system", "group:lab", "bob")), on(5, removed))
    await settled(ledger)
    corrected = await ledger.size() - 1
    await ledger.get("events")  # The projections have stored it.
    await ledger.apply(on(10, removed))
    because = (await ledger.get("check", **BOB, at=corrected, explain=True))["because"]
    assert [step["position"] for step in because] == [3, 2]
    assert not await ledger.allows("bob", "read", "doc", at=day(10))


async def test_in_enforce_mode_arrival_is_what_happened(api):
    ledger = await api.new_ledger()
    await ledger.apply(*OVERTAKEN)
    assert await ledger.get("check", **BOB) == {"allowed": True, "position": 3}
    assert await ledger.get("check", **BOB, at=day(15)) == {"allowed": False, "position": 1, "known_at": 3}


async def test_two_nodes_log_a_correction_once(node, tmp_path):
    async with running_node(node.database, tmp_path / "node", projector=False) as second:
        ledger = await node.api.new_ledger(mode="record")
        twin = second.api.ledger(ledger.name)
        await ledger.apply(*OVERTAKEN)
        await asyncio.gather(settled(twin), settled(ledger))
        for each in (node, second):
            await eventually(lambda each=each: each.service.live_ledger(ledger.name).window.is_idle)
        assert await twin.size() == 5


async def test_nothing_is_corrected_while_the_earlier_release_is_connected(database, tmp_path, monkeypatch):
    monkeypatch.setattr(upgrade, "QUIET_SECONDS", 0)
    await execute(database.admin, "DELETE FROM nodes.formats")
    async with connected(database.service) as earlier:
        await earlier.execute("SET application_name = 'acl-ledger'")
        async with running_node(database, tmp_path / "node") as node:
            ledger = await node.api.new_ledger("late", mode="record")
            await ledger.apply(*OVERTAKEN)
            await eventually(lambda: not node.service.live_ledger("late").window.waiting)
            assert await ledger.get("check", **BOB) == {"allowed": True, "position": 3, "pending": True}
            assert not await ledger.allows("bob", "read", "doc", at=day(25))
            assert (await ledger.call("POST", "events", deleted("system", "user:ann"))).status == 503
    async with running_node(database, tmp_path / "node") as node:
        await settled(node.api.ledger("late"))
        assert await node.api.ledger("late").get("check", **BOB) == {"allowed": False, "position": 4}


# What the source says happened, happened.


async def test_deleting_an_owner_is_flagged_and_leaves_things_with_no_owner(api, ledger):
    await ledger.apply(created("ann", "doc"), created("ann", "group:lab", "group"))
    (result,) = await ledger.submit(deleted("system", "user:ann"))
    assert (result["outcome"], result["reason"]) == ("flagged", "conflict")
    assert [(await ledger.get("acl", resource=id))["owner"] for id in ("doc", "group:lab")] == [None, None]
    assert not await ledger.allows("ann", "read", "doc")

    for other in (await api.new_ledger(), await api.new_ledger(rules="arvados", mode="record")):
        await other.apply(created("ann", "doc"))
        assert (await other.submit(deleted("system", "user:ann")))[0]["outcome"] == "refused"


async def test_a_creation_can_have_no_owner(ledger):
    assert (await ledger.submit(created("ann", "doc", ownerless=True)))[0]["outcome"] == "applied"
    assert not await ledger.allows("ann", "read", "doc")
    reply = await ledger.call("POST", "events", created("ann", "x", owner="bob", ownerless=True))
    assert (reply.status, reply.body["field"]) == (422, "ownerless")


async def test_a_standard_ledger_gains_a_right_and_no_earlier_answer_changes(ledger):
    before = await ledger.apply(on(0, created("ann", "doc")), on(0, granted("ann", "doc", "cy", "write")))
    holdings = await ledger.get("report/holdings", at=before)
    info = await ledger.ok(
        "POST", "rights", {"right": "comment", "implies": ["read"], "implied_by": ["write"]}
    )
    assert (info["rights"]["comment"], info["rights"]["write"]) == (["read"], ["read", "comment"])
    assert await ledger.submit(on(1, granted("ann", "doc", "bob", "comment"))) == [
        {"position": 4, "outcome": "applied"}
    ]
    assert (await ledger.get("who", resource="doc", action="comment"))["users"] == [
        "user:ann",
        "user:bob",
        "user:cy",
    ]
    assert await ledger.allows("bob", "read", "doc", at=day(1))
    assert await ledger.get("report/holdings", at=before) == holdings


@pytest.mark.parametrize(
    ("body", "status", "field"),
    [
        ({"right": "write"}, 409, "right"),
        ({"right": "share"}, 422, "right"),
        ({"right": "x", "implies": ["y"]}, 422, "implies"),
        ({"right": "x", "implies": ["manage"], "implied_by": ["read"]}, 422, "implied_by"),
    ],
)
async def test_a_right_that_would_change_the_others_is_refused(ledger, body, status, field):
    reply = await ledger.call("POST", "rights", body)
    assert (reply.status, reply.body["field"], await ledger.size()) == (status, field, 1)
