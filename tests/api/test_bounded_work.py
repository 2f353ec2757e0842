"""A question's work is bounded, grows no faster than it must, and takes turns with other requests."""

import asyncio

import pytest

from ledger import turns
from ledger.model import state, work
from ledger.model.state import State
from ledger.rules import RuleSet, candidates
from ledger.service import batch
from ledger.service.queries import history
from ledger.service.queries.engine import chunked_reader
from projections.read import past
from tests.support.api import added, created, deleted, event, granted, updated

FILES = 60


def chain(depth, actor="system"):
    return [created(actor, f"d{n}", **({"parent": f"d{n - 1}"} if n else {})) for n in range(depth)]


@pytest.fixture
def low_limits(monkeypatch):
    monkeypatch.setattr(work, "MAX_LISTED", 40)
    monkeypatch.setattr(candidates, "_FIRST_TRY", 2)


@pytest.fixture
def reads(monkeypatch):
    """A list that gains an item for each look at a node of any state."""
    counted, node = [], State.node
    monkeypatch.setattr(State, "node", lambda self, id: counted.append(id) or node(self, id))
    return counted


@pytest.fixture(scope="module")
async def zone(api):
    """Two folders of files, on each of which a group has a row. Bob joins that last."""
    zone = await api.new_ledger()
    await zone.apply(
        created("system", "top"),
        *(created("system", name, parent="top") for name in "ab"),
        *(created("system", f"f{n:02}", "file", parent="ab"[n % 2]) for n in range(FILES)),
        *(granted("system", f"f{n:02}", "group:lab", "read") for n in range(FILES)),
        granted("system", "f00", "cy", "read"),
        added("system", "group:lab", "bob"),
    )
    return zone


@pytest.mark.parametrize("principal", ["system", "user:bob"])
async def test_too_long_a_list_is_refused_and_a_folder_of_it_is_not(zone, low_limits, principal):
    asked = {"principal": principal, "action": "read"}
    for under in (None, "top"):
        reply = await zone.call("GET", "what", under=under, **asked)
        assert (reply.status, "over 40 resources" in reply.detail, "`under`" in reply.detail) == (
            413,
            True,
            True,
        )
    found = await zone.pages("what", "resources", under="a", limit=7, **asked)
    assert [id for id in found if id != "a"] == [f"f{n:02}" for n in range(0, FILES, 2)]


async def test_whoever_holds_little_is_listed_under_a_folder_of_any_size(zone, low_limits):
    assert (await zone.get("what", principal="user:cy", action="read", under="top"))["resources"] == ["f00"]


async def test_reports_and_the_past_have_the_same_limit(zone, low_limits):
    assert (await zone.call("GET", "report/holdings")).status == 413
    assert (await zone.get("report/holdings", under="a"))["holdings"]
    reply = await zone.call("GET", "what", principal="system", action="read", at=FILES + 5)
    assert (reply.status, "facts of the past" in reply.detail) == (413, True)


async def test_a_change_that_reaches_too_far_is_still_compared_in_one_folder(zone, monkeypatch):
    asked = {"action": "read", "from": await zone.size() - 2}
    expected = await zone.get("diff", under="a", **asked)
    monkeypatch.setattr(work, "MAX_LISTED", FILES)
    monkeypatch.setattr(chunked_reader, "RUN_SECONDS", -1)
    assert (await zone.call("GET", "diff", **asked)).status == 413
    assert await zone.get("diff", under="a", **asked) == expected
    assert len(expected["gained"]) == FILES // 2


async def test_an_entry_that_is_too_large_to_examine_raises_an_alert_and_keeps_back_no_other(api, low_limits):
    ledger = await api.new_ledger(rules="irods")
    start = await ledger.apply(
        created("system", "top"), *(created("system", f"f{n}", "file", parent="top") for n in range(FILES))
    )
    await ledger.apply(
        granted("system", "f0", "bob", "read"),
        granted("system", "top", "cy", "read", recursive=True),
        granted("system", "f0", "di", "read"),
    )
    rules, found = {"watched": {"when": "access", "under": "f0"}}, []
    while start < await ledger.size() - 1:
        page = await ledger.ok("POST", "alerts", {"rules": rules}, after=start)
        found += page["alerts"]
        start = page["position"]
    assert [(each["text"][:9], each["is_counted"]) for each in found] == [
        ("Access ga", True),
        ("Too large", False),
        ("Access ga", True),
    ]


@pytest.mark.parametrize("at", [None, 100])
async def test_checks_that_take_too_many_steps_are_refused(api, monkeypatch, at):
    ledger = await api.new_ledger()
    await ledger.apply(*chain(101))
    checks = [{"principal": f"user:u{n}", "action": "read", "resource": "d99"} for n in range(50)]
    monkeypatch.setattr(work, "MAX_READS_PER_QUESTION", 2000)
    reply = await ledger.call("POST", "checks", {"checks": checks}, at=at)
    assert (reply.status, "over 2,000 steps" in reply.detail) == (413, True)
    assert len((await ledger.ok("POST", "checks", {"checks": checks[:5]}, at=at))["results"]) == 5


async def test_a_batch_that_takes_too_many_steps_to_judge_is_refused_whole(api, monkeypatch):
    ledger = await api.new_ledger()
    size = await ledger.apply(*chain(100)) + 1
    monkeypatch.setattr(batch, "MAX_READS_PER_REQUEST", 1000)
    refusals = [deleted("bob", "d99")] * 50
    for path, body in (("events", refusals), ("preview", {"action": "read", "events": refusals})):
        reply = await ledger.call("POST", path, body)
        assert (reply.status, "over 1,000 steps" in reply.detail) == (413, True)
    assert await ledger.size() == size
    assert len(await ledger.submit(*refusals[:2])) == 2


async def test_a_recursive_replacement_of_too_many_rows_is_refused(api, monkeypatch):
    ledger = await api.new_ledger(rules="irods")
    files = (created("system", f"f{n}", "file", parent="top") for n in range(10))
    size = await ledger.apply(created("system", "top"), *files) + 1
    monkeypatch.setattr(batch, "MAX_CHANGES_PER_REQUEST", 100)

    def replaced(rows):
        acl = [{"principal": f"user:u{n}", "allow": ["read"]} for n in range(rows)]
        return event("acl.replaced", "system", resource="top", recursive=True, acl=acl)

    reply = await ledger.call("POST", "events", replaced(11))
    assert (reply.status, reply.body["field"], await ledger.size()) == (413, "recursive", size)
    await ledger.apply(replaced(10))


async def test_a_deep_chain_costs_its_length_to_preview_create_and_explain(api, reads):
    ledger, depth = await api.new_ledger(), 300
    user = await ledger.with_new_token("audit", "check", user="user:mal")

    async def cost(request):
        reads.clear()
        await request
        return len(reads) / depth

    assert await cost(user.ok("POST", "preview", {"action": "read", "events": chain(depth, "mal")})) < 40
    assert await cost(ledger.apply(*chain(depth), granted("system", "d0", "mal", "read"))) < 40
    asked = {"principal": "user:mal", "action": "read", "resource": f"d{depth - 1}"}
    assert await cost(user.get("check", explain=True, **asked)) < 40


async def test_the_depth_of_a_tree_follows_a_move_in_the_same_batch(api, monkeypatch):
    monkeypatch.setattr("ledger.rules.nesting.MAX_TREE_LEVELS", 4)
    results = await (await api.new_ledger()).submit(
        *chain(3),
        created("system", "x"),
        created("system", "y", parent="x"),
        created("system", "z", parent="y"),
        deleted("system", "z"),
        created("system", "w", parent="x"),
        event("resource.moved", "system", resource="x", parent="d1"),
        created("system", "deep", parent="y"),
    )
    assert [each["outcome"] for each in results[-2:]] == ["applied", "refused"]


async def test_the_pages_of_who_find_their_candidates_once(api, monkeypatch):
    ledger, users = await api.new_ledger(), [f"user:u{n:02}" for n in range(30)]
    await ledger.apply(
        created("system", "doc"),
        granted("system", "doc", "group:all", "read"),
        *(added("system", "group:all", user) for user in users),
    )
    calls, possible_users = [], RuleSet.possible_users
    monkeypatch.setattr(RuleSet, "possible_users", lambda *args: calls.append(1) or possible_users(*args))
    assert await ledger.pages("who", "users", resource="doc", action="read", limit=4) == users
    assert len(calls) == 1


async def test_questions_about_one_past_take_turns_and_keep_their_answers_apart(api, monkeypatch):
    ledger = await api.new_ledger()
    at = await ledger.apply(*chain(30), *(granted("system", f"d{n}", f"u{n}", "read") for n in range(30)))
    await ledger.apply(deleted("system", "d0", recursive=True))
    monkeypatch.setattr(turns, "TURN_SECONDS", -1)
    for module in (past, state):
        monkeypatch.setattr(module, "READS_PER_PAUSE", 1)
    asked = (ledger.get("what", principal=f"user:u{n}", action="read", at=at) for n in range(0, 30, 5))
    assert [len(each["resources"]) for each in await asyncio.gather(*asked)] == [30, 25, 20, 15, 10, 5]


async def test_a_page_of_long_entries_is_short_and_the_next_goes_on(api, monkeypatch):
    ledger = await api.new_ledger()
    await ledger.apply(created("ann", "doc"), *(updated("ann", "doc", note="n" * 1000) for _ in range(10)))
    monkeypatch.setattr(history, "PAGE_BYTES", 3000)
    assert len((await ledger.get("events"))["events"]) < 6
    for order, positions in (("asc", range(12)), ("desc", range(11, -1, -1))):
        assert [each["position"] for each in await ledger.pages("events", "events", order=order)] == [
            *positions
        ]


async def test_a_huge_event_is_refused_before_it_is_judged(api, reads):
    ledger = await api.new_ledger()
    acl = [{"principal": f"user:u{n}", "allow": ["read"]} for n in range(10_000)]
    events = [created("ann", "doc"), event("acl.replaced", "ann", resource="doc", acl=acl)]
    for path, body in (("events", events), ("preview", {"action": "read", "events": events})):
        reply = await ledger.call("POST", path, body)
        assert (reply.status, reply.body["index"], reply.body["field"]) == (422, 1, "acl")
    assert "doc" not in reads
