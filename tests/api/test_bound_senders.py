"""The ids of a token that is bound to a user, and its events once late ones arrive. The user is mal."""

import msgspec
import pytest

from ledger.model.entries import decode_entry, needs_format_2
from ledger.service.integrity.rejudge import rejudge
from ledger.service.restating import corrector
from tests.support.api import added, created, deleted, event, granted, revoked, updated
from tests.support.feeds import day, settled


@pytest.fixture(autouse=True)
def prompt_corrections(monkeypatch):
    for name in ("GATHER_SECONDS", "REST_SECONDS", "LULL_SECONDS"):
        monkeypatch.setattr(corrector, name, 0.002)


@pytest.fixture
async def ledger(api):
    return await api.new_ledger(mode="record")


@pytest.fixture
async def mal(ledger):
    return await ledger.with_new_token("submit", "audit", user="user:mal")


@pytest.fixture
def log_of(shared_node):
    async def read(ledger):
        live = shared_node.service.live_ledger(ledger.name)
        found = await live.read_entries(shared_node.service.db, range(live.size))
        return [decode_entry(found[position]) for position in range(live.size)]

    return read


def on(number, sent):
    return sent | {"occurred_at": day(number)}


async def test_each_user_and_the_application_have_ids_of_their_own(api, ledger, mal, log_of):
    await ledger.apply(created("ann", "doc", id="1"), granted("ann", "doc", "mal", "read"))
    cy = await ledger.with_new_token("submit", "audit", user="user:cy")
    sent = [
        (mal, updated("mal", "nothing", id="2")),
        (ledger, revoked("ann", "doc", "mal", id="2")),
        (cy, created("cy", "c", id="2")),
        (mal, created("mal", "m", id="1")),
    ]
    first = [(await sender.submit(each))[0] for sender, each in sent]
    assert [result["position"] for result in first] == [3, 4, 5, 6]
    assert not await ledger.allows("mal", "read", "doc")

    for (sender, each), result in zip(sent, first, strict=True):
        assert await sender.submit(each) == [result]
        assert (await sender.ok("POST", "preview", {"events": [each], "action": "read"}))["results"] == [
            result
        ]
        assert (await sender.call("POST", "events", each | {"note": "other"})).status == 422
    assert [entry.position for entry in await log_of(ledger) if needs_format_2(entry)] == [4, 5, 6]
    *_, last = (await api.get("/v1/verify", ledger=ledger.name)).splitlines()
    assert msgspec.json.decode(last)["result"]["faults"] == []


async def test_a_users_refusal_does_not_stand_in_for_the_applications_verdict(ledger, mal):
    await ledger.apply(created("ann", "doc"))
    same = updated("mal", "doc", id="next")
    assert (await mal.submit(same))[0]["outcome"] == "refused"
    assert (await ledger.submit(same))[0]["outcome"] == "flagged"


async def test_an_event_that_both_send_takes_effect_once(ledger, mal):
    one, other = created("mal", "a", id="1"), created("mal", "b", id="2")
    assert await mal.submit(one) == await ledger.submit(one) == [{"position": 1, "outcome": "applied"}]
    assert await ledger.submit(other) == await mal.submit(other) == [{"position": 2, "outcome": "applied"}]


@pytest.mark.parametrize(("resource", "reason"), [("doc", "forbidden"), ("layoffs", "not_found")])
async def test_sending_an_id_again_tells_no_more_than_the_history_does(api, resource, reason):
    ledger = await api.new_ledger()
    await ledger.apply(
        created("ann", "layoffs"),
        created("ann", "doc", parent="layoffs"),
        granted("ann", "doc", "mal", "write"),
        granted("ann", "layoffs", "authenticated", deny=["write"]),
    )
    again = updated("mal", resource, id="1")
    assert "layoffs" in (await ledger.submit(again))[0]["detail"]
    mal = await ledger.with_new_token("submit", "audit", user="user:mal")
    blanked = [{"position": 5, "outcome": "refused", "reason": reason}]
    assert await mal.submit(again, receipt=True) == blanked
    assert (await mal.ok("POST", "preview", {"events": [again], "action": "read"}))["results"] == blanked
    assert (await mal.get("events/5"))["reason"] == reason


async def test_the_mark_of_a_bound_token_is_in_the_log_alone(ledger, mal, log_of):
    await mal.apply(created("mal", "a"))
    results = await mal.submit(created("mal", "b"), created("mal", "a"), atomic=True)
    details = ["another event of this atomic batch was refused", "'a' exists already"]
    assert [result["detail"] for result in results] == details
    assert [item.get("detail") for item in (await ledger.get("events", after=0))["events"]] == [
        None,
        *details,
    ]
    log = await log_of(ledger)
    assert [entry.detail for entry in log[1:]] == [
        "bound token",
        *(f"bound token: {each}" for each in details),
    ]
    assert not any(map(needs_format_2, log))
    assert list(rejudge(log)) == []


async def test_claiming_an_id_before_the_backfill_gains_nothing(ledger, mal):
    await mal.apply(
        created("mal", "/hr"),
        granted("mal", "/hr", "mal", "manage"),
        event("owner.changed", "mal", resource="/hr", owner="eve"),
    )
    await ledger.submit(on(1, created("ann", "/hr")), on(2, created("ann", "/hr/pay", parent="/hr")))
    await settled(ledger)
    for when in ({}, {"known_at": 5}):
        acl = await ledger.get("acl", resource="/hr", **when)
        assert (acl["owner"], acl["acl"]) == ("user:ann", [])
    assert not await ledger.allows("mal", "read", "/hr/pay")


async def test_a_conflict_stays_refused(ledger, mal):
    await ledger.apply(on(1, created("ann", "/hr")))
    assert (await mal.submit(created("mal", "/hr")))[0]["reason"] == "conflict"
    await ledger.apply(on(2, deleted("ann", "/hr")))
    await settled(ledger)
    assert (await ledger.call("GET", "acl", resource="/hr", known_at=3)).status == 404


async def test_a_right_that_had_been_revoked_by_then_gives_nothing(ledger, mal):
    await ledger.apply(on(1, created("ann", "doc")), on(2, granted("ann", "doc", "mal", "manage")))
    await mal.apply(granted("mal", "doc", "eve", "manage"))
    await ledger.apply(on(3, revoked("ann", "doc", "mal")))
    await settled(ledger)
    assert (await ledger.get("acl", resource="doc"))["acl"] == []


@pytest.mark.parametrize("arrival", ["0123", "0312", "0321", "3012", "3201", "2103"])
async def test_an_earlier_life_of_an_id_stays_hidden_in_any_order_of_arrival(ledger, mal, arrival):
    history = [
        on(1, created("ann", "doc", name="Merger")),
        on(2, granted("ann", "doc", "banker", "read", note="Merger")),
        on(3, deleted("ann", "doc", note="Merger")),
        on(4, created("mal", "doc")),
    ]
    await ledger.submit(*(history[int(number)] for number in arrival))
    await ledger.submit(on(5, event("resource.renamed", "system", resource="doc", name="Mine")))
    await settled(ledger)

    positions = range(await ledger.size())
    moments = [{"at": at} for at in (*positions, day(2), day(9))] + [{"known_at": at} for at in positions]
    seen = [(await mal.call("GET", "acl", resource="doc", **moment)).body for moment in moments]
    for query in ({}, {"resource": "doc"}, {"subtree": "doc"}):
        items = await mal.pages("events", "events", restate=True, **query)
        assert sorted(item["occurred_at"] for item in items) == [day(4), day(5)]
        seen += items
    seen += await mal.pages("report/violations", "events")
    assert "Merger" not in str(seen)
    assert "user:ann" not in str(seen)
    assert (await mal.get("acl", resource="doc", at=day(9)))["name"] == "Mine"


async def test_somebody_elses_attempt_at_a_taken_id_stays_hidden(ledger, mal):
    await mal.apply(created("mal", "/hr"))
    await ledger.submit(created("ann", "/hr", name="Merger"))
    assert [item["position"] for item in await mal.pages("events", "events")] == [1]


async def test_a_strict_ledger_says_so_and_keeps_names_from_users(api):
    ledger = await api.new_ledger(strict=True)
    mal = await ledger.with_new_token("submit", "audit", user="user:mal")
    reply = await mal.call("POST", "events", created("mal", "group:finance", "group"))
    assert reply.status == 403
    assert "'group:~mal/'" in reply.detail
    assert (await mal.get())["strict"]
    assert (await ledger.get("events/0"))["strict"]


def codes(results):
    return [[each["code"] for each in result.get("warnings", ())] for result in results]


async def test_without_strict_what_is_given_to_a_claimed_name_gets_a_warning(ledger, mal):
    await mal.apply(created("mal", "group:finance", "group"), created("mal", "/hr"))
    await ledger.apply(created("ann", "payroll"), created("cy", "group:lab", "group"))
    rows = [{"principal": "group:finance", "allow": ["read"]}]
    exposed = [
        event("acl.replaced", "ann", resource="payroll", acl=rows),
        granted("ann", "payroll", "group:finance", "write"),
        added("system", "group:lab", "group:finance"),
        created("ann", "/hr"),
    ]
    preview = await ledger.ok("POST", "preview", {"events": exposed, "action": "read"})
    results = await ledger.submit(*exposed)
    assert codes(preview["results"]) == codes(results) == [["claimed_name"]] * 4
    assert "'user:mal' took the name 'group:finance'" in results[0]["warnings"][0]["text"]

    harmless = [
        granted("ann", "payroll", "group:lab", "read"),
        granted("mal", "/hr", "group:finance", "read"),
    ]
    assert codes(await ledger.submit(*harmless)) == [[], []]
    ann = await ledger.with_new_token("submit", user="user:ann")
    assert codes(await ann.submit(exposed[1])) == [[]]
    await ledger.apply(event("owner.changed", "system", resource="group:finance", owner="cy"))
    assert codes(await ledger.submit(exposed[1])) == [[]]
