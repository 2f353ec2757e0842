"""No read goes by a grant past its deadline, and its end is logged once."""

import asyncio
import shutil
from datetime import UTC, datetime, timedelta

import pytest

from ledger.model.errors import Tampered
from ledger.service import expiring
from ledger.store.saved_state import read_saved
from tests.support.api import added, created, granted, updated
from tests.support.feeds import day, settled
from tests.support.nodes import running_node
from tests.support.postgres import connected
from tests.support.processes import eventually, run_command
from tests.support.states import facts_of

FAR = "2999-01-01T00:00:00Z"
BOB_READS = {"principal": "user:bob", "action": "read", "resource": "doc"}


@pytest.fixture
def unattended(monkeypatch):
    """No end is logged unless a request needs it."""
    monkeypatch.setattr(expiring, "_is_due", lambda ledger: False)


def briefly():
    """The times of a grant that is about to expire. However slow the test is, it is valid."""
    now = datetime.now(UTC)
    return {"occurred_at": now.isoformat(), "expires_at": (now + timedelta(seconds=0.1)).isoformat()}


async def passed(times):
    async def has_passed():
        return datetime.now(UTC) > datetime.fromisoformat(times["expires_at"])

    await eventually(has_passed)


async def overdue(api):
    """A ledger in which bob's right to write has expired, and the log does not have the end."""
    ledger = await api.new_ledger(mode="record")
    grant = granted("ann", "doc", "bob", "write", occurred_at=day(2), expires_at=day(5))
    await ledger.apply(created("ann", "doc", occurred_at=day(1)), grant)
    assert await ledger.size() == 3
    return ledger


async def types(ledger):
    return [each["type"] for each in await ledger.pages("events", "events")]


async def test_the_end_is_logged_unasked_and_closes_a_span_at_the_deadline(api):
    ledger = await api.new_ledger()
    await ledger.apply(created("ann", "doc"), granted("ann", "doc", "bob", "read"))
    times = briefly()
    grant = await ledger.apply(granted("ann", "doc", "bob", "write", **times))

    async def has_ended():
        return await ledger.size() == grant + 2

    await eventually(has_ended)
    (span,) = (await ledger.get("spans", **BOB_READS | {"action": "write"}))["spans"]
    cause = next(each for each in span.values() if isinstance(each, dict) and each["actor"] == "system")
    assert (span["from"], span["to"]) == (grant, grant + 1)
    assert datetime.fromisoformat(cause["effective_at"]) == datetime.fromisoformat(times["expires_at"])
    assert cause["text"] == f"the grant to user:bob on doc by entry {grant} expired"
    assert await ledger.allows("bob", "read", "doc")


async def test_no_way_of_asking_goes_by_a_grant_whose_end_is_not_logged_yet(api, unattended):
    for query in ({}, {"consistency": "cached"}, {"at": day(5)}, {"at": day(5), "known_at": 2}):
        assert not await (await overdue(api)).allows("bob", "read", "doc", **query)
    assert (await (await overdue(api)).get("who", resource="doc", action="read"))["users"] == ["user:ann"]
    assert (await (await overdue(api)).get("spans", **BOB_READS))["spans"][0]["to"] == 3
    for to in (None, day(5)):
        diff = await (await overdue(api)).get("diff", action="read", to=to, **{"from": day(3)})
        assert [each["resource"] for each in diff["lost"]] == ["doc"]

    asked = {"subject": {"type": "user", "id": "bob"}, "action": {"name": "read"}}
    asked["resource"] = {"type": "folder", "id": "doc"}
    ledger = await overdue(api)
    assert (await ledger.ok("POST", "access/v1/evaluation", asked))["decision"] is False

    assert (await (await overdue(api)).submit(updated("bob", "doc")))[0]["outcome"] == "flagged"
    preview = await (await overdue(api)).ok(
        "POST", "preview", {"events": [updated("bob", "doc")], "action": "read"}
    )
    assert (preview["results"][0]["outcome"], preview["diff"]["lost"]) == ("flagged", [])

    ledger = await overdue(api)
    bound = await ledger.with_new_token("check", "audit", ledger=ledger.name, user="user:bob")
    assert (await bound.call("GET", "acl", resource="doc", at=2)).status == 404
    assert await ledger.allows("bob", "read", "doc", at=2)
    assert await ledger.allows("bob", "read", "doc", at="2025-01-05T23:59:59.999999Z")
    assert await ledger.size() == 3


async def test_a_ledger_that_cannot_log_an_end_does_not_answer_for_the_present(node, unattended):
    ledger = await overdue(node.api)
    node.service.live_ledger(ledger.name).halt(Tampered("a test says so"))
    for consistency in ("fresh", "cached"):
        reply = await ledger.call("GET", "check", consistency=consistency, **BOB_READS)
        assert reply.status == 503
        assert "its end cannot be logged" in reply.detail
    assert not await ledger.allows("bob", "read", "doc", at=day(5))


async def test_two_nodes_log_an_end_once(node, tmp_path, unattended):
    shutil.copytree(node.service.data_dir.path, tmp_path / "other")
    async with running_node(node.database, tmp_path / "other", projector=False) as other:
        ledger = await overdue(node.api)
        both = [ledger, other.api.ledger(ledger.name)]
        assert await both[1].size() == 3
        answers = [each.allows("bob", "read", "doc", consistency="cached") for each in both * 5]
        assert not any(await asyncio.gather(*answers))
    assert (await types(ledger)).count("permission.expired") == 1


async def test_a_saved_state_keeps_deadlines_and_the_ends_that_are_owed(shared_node, api, unattended):
    ledger, service = await overdue(api), shared_node.service
    await ledger.apply(added("system", "group:lab", "cy", occurred_at=day(3), expires_at=FAR))
    live = service.live_ledger(ledger.name)
    before = facts_of(live.state)
    await live.saved.save(live.state, live.tip)
    state, _ = read_saved(live.state.top.below.path)
    assert facts_of(state) == before
    assert state.member_deadlines("group:lab") == {"user:cy": datetime.fromisoformat(FAR)}
    assert state.deadlines.ends == live.state.deadlines.ends
    assert state.deadlines.first_due(datetime.now(UTC)).grant == 2
    assert list(state.carriers("2 user:bob")) == ["doc"]


async def test_acl_the_command_and_the_views_show_deadlines_and_the_future_has_none(shared_node, api):
    ledger = await api.new_ledger()
    last = "9999-12-31T23:59:59.999999Z"
    await ledger.apply(created("ann", "doc"), granted("ann", "doc", "bob", "read"))
    await ledger.apply(granted("ann", "doc", "bob", "write", expires_at="2999-01-01T01:00:00+01:00"))
    position = await ledger.apply(added("system", "group:lab", "cy", expires_at=last))
    await ledger.apply(granted("ann", "doc", "group:lab", "read"))
    row = {"principal": "user:bob", "allow": ["read", "write"], "deny": [], "expires_at": FAR}
    for at in (None, position):
        answer = await ledger.get("acl", resource="doc", at=at)
        assert answer["acl"][-1] == row | {"then": [{"allow": ["read"], "deny": []}]}
    assert not await ledger.allows("bob", "write", "doc", at=FAR)

    shown = await run_command("acl", ledger.name, "doc", "--url", api.url, "--token", api.token)
    assert [line.split() for line in shown.out.splitlines()[-2:]] == [
        ["user:bob", "read,", "write", FAR],
        ["then", "read"],
    ]
    async with connected(shared_node.database.projector) as connection:
        for view, deadline in (("row_deadlines", FAR), ("member_deadlines", last)):
            query = f"SELECT count(*) FROM projections.{view} WHERE ledger = $1 AND expires_at = '{deadline}'"
            assert await connection.fetchval(query, ledger.name) == 1


@pytest.mark.parametrize(
    ("rules", "right", "times", "cause"),
    [
        ("standard", "read", {"expires_at": day(1)}, "has passed"),
        ("standard", "read", {"occurred_at": day(1), "expires_at": day(1)}, "later than occurred_at"),
        ("standard", "read", {"expires_at": "2999-01-01T00:00:00"}, "timezone"),
        ("irods", "null", {"expires_at": FAR}, "only removes the row"),
    ],
)
async def test_a_deadline_that_makes_no_sense_is_refused(api, rules, right, times, cause):
    ledger = await api.new_ledger(rules=rules)
    reply = await ledger.call("POST", "events", granted("ann", "doc", "bob", right, **times))
    assert (reply.status, reply.body["field"], await ledger.size()) == (422, "expires_at", 1)
    assert cause in reply.detail


async def test_a_grant_that_is_sent_again_after_its_end_is_not_made_again(api):
    ledger = await api.new_ledger()
    await ledger.apply(created("ann", "doc"))
    grant = granted("ann", "doc", "bob", "read", id="once", **(times := briefly()))
    position = await ledger.apply(grant)
    await passed(times)
    assert not await ledger.allows("bob", "read", "doc")
    assert await ledger.apply(grant) == position
    assert not await ledger.allows("bob", "read", "doc")


async def test_a_history_in_order_has_no_late_entry_and_its_last_ends_follow_a_pause(api, monkeypatch):
    monkeypatch.setattr(expiring, "LULL", timedelta(hours=1))
    ledger = await overdue(api)
    await ledger.apply(granted("ann", "doc", "cy", "read", occurred_at=day(3), expires_at=day(9)))
    await ledger.apply(updated("ann", "doc", occurred_at=day(5)))
    monkeypatch.setattr(expiring, "LULL", timedelta())

    async def has_ended():
        return await ledger.size() == 7

    await eventually(has_ended)
    assert (await types(ledger))[4:] == ["permission.expired", "resource.updated", "permission.expired"]
    assert await ledger.pages("events", "events", late=True) == []


async def test_an_extension_that_arrives_after_the_end_counts_and_changes_no_cited_answer(api):
    ledger = await overdue(api)
    cited = await ledger.get("check", **BOB_READS) and await ledger.get("check", at=day(6), **BOB_READS)
    await ledger.apply(granted("ann", "doc", "bob", "write", occurred_at=day(4), expires_at=day(8)))
    assert not await ledger.allows("bob", "read", "doc")
    await settled(ledger)
    assert [await ledger.allows("bob", "read", "doc", at=day(n)) for n in (1, 5, 7, 8)] == [
        False,
        True,
        True,
        False,
    ]
    assert len((await ledger.get("spans", **BOB_READS))["spans"]) == 1
    assert await ledger.get("check", at=day(6), known_at=cited["known_at"], **BOB_READS) == cited


async def test_an_export_brings_its_deadlines_to_another_ledger(api, tmp_path):
    ledger, copy = await overdue(api), await api.new_ledger(mode="record")
    await ledger.apply(updated("bob", "doc", occurred_at=day(6)))
    await ledger.apply(granted("ann", "doc", "cy", "read", expires_at=FAR))
    flags = "--url", api.url, "--token", api.token
    exported = await run_command("export", ledger.name, "--format", "csv", *flags)
    (tmp_path / "events.csv").write_text(exported.out)
    imported = await run_command("import", copy.name, tmp_path / "events.csv", *flags)
    assert "1 flagged" in imported.out + imported.err
    assert await types(copy) == await types(ledger)
    assert (await copy.get("acl", resource="doc"))["acl"] == (await ledger.get("acl", resource="doc"))["acl"]


async def test_a_deadline_on_what_is_held_for_good_gets_a_warning(api):
    ledger = await api.new_ledger()
    await ledger.apply(
        created("ann", "doc"), granted("ann", "doc", "bob", "write"), added("system", "group:lab", "cy")
    )
    results = await ledger.submit(
        *(granted("ann", "doc", "bob", right, expires_at=FAR) for right in ("read", "manage")),
        *(added("system", "group:lab", member, expires_at=FAR) for member in ("cy", "dee")),
    )
    codes = [[each["code"] for each in result.get("warnings", ())] for result in results]
    assert codes == [["outlasts_deadline"], [], ["outlasts_deadline"], []]
