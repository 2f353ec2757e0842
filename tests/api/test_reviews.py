"""What a review holds, who may decide it, and what its decisions and its sign-off do."""

import asyncio
import json

import pytest

from ledger.service.reviews import grants
from tests.support.api import added, created, deleted, event, granted, revoked, updated
from tests.support.feeds import day, settled
from tests.support.names import set_names
from tests.support.nodes import running_node
from tests.support.reviews import LAB, Reviewing

OWNER, STAFF, DEE = "ownership lab user:ann", "row lab group:staff", "row scan user:dee"
BOB, CY = "membership group:staff user:bob", "membership group:staff user:cy"


async def lab(api, **settings):
    ledger = await api.new_ledger(**settings)
    await ledger.apply(*LAB)
    return ledger


def reaches(items):
    return [(name, *item["reach"].values()) for name, item in items.items()]


async def test_the_items_are_what_can_be_taken_away_and_the_most_powerful_come_first(api):
    ledger = await lab(api)
    await ledger.apply(added("system", "role:admin", "root"), granted("ann", "data", "eve", deny=["read"]))
    review = await Reviewing.open(ledger, under="data")
    items = await review.items(limit=2)
    assert reaches(items) == [
        ("membership role:admin user:root", "admin", 2, 2, 1),
        (OWNER, "manage", 2, 2, 1),
        (STAFF, "write", 2, 2, 2),
        (BOB, "write", 2, 2, 1),
        (CY, "write", 2, 2, 1),
        (DEE, "read", 1, 1, 1),
    ]
    entry = await ledger.get("events/8")
    assert items[STAFF]["granted"] == {
        "position": 8,
        "by": "user:ann",
        "granted_at": entry["effective_at"],
        "from_dump": False,
    }
    page = await ledger.get("reviews/1/items", kind="membership", text="STAFF", limit=1)
    assert (page["total"], page["review"]["totals"]["items"]) == (2, 6)


async def test_reach_counts_each_resource_once_and_stops_where_inheritance_does(api):
    ledger = await lab(api)
    await ledger.apply(
        created("system", "vault", parent="lab"),
        event("inheritance.changed", "system", resource="vault", inherit=False),
        granted("ann", "scan", "group:staff", "manage"),
        added("system", "group:idle", "bob"),
        granted("ann", "scan", "everyone", "read"),
    )
    whole = await (await Reviewing.open(ledger)).items()
    assert whole[BOB]["reach"] == {"right": "manage", "resources": 1, "all_resources": 3, "users": 1}
    assert reaches(whole)[-3] == ("row scan everyone", "read", 1, 1, 5, "everyone")
    assert reaches(whole)[-1] == ("membership group:idle user:bob", None, 0, 0, 1)
    assert await (await Reviewing.open(ledger, under="vault")).items() == {}


async def test_in_arvados_a_path_is_worth_its_weakest_link_and_lying_in_a_project_is_no_item(api):
    ledger = await api.new_ledger(rules="arvados")
    await ledger.apply(
        created("system", "group:study", "project", owner="ann"),
        created("system", "reads", "collection", owner="group:study"),
        created("system", "group:team", "group", owner="ann"),
        granted("system", "group:study", "group:team", "can_write"),
        granted("system", "group:team", "bob", "can_read"),
    )
    assert reaches(await (await Reviewing.open(ledger, under="group:study")).items()) == [
        ("ownership group:study user:ann", "can_manage", 2, 2, 1),
        ("row group:study group:team", "can_write", 2, 2, 2),
        ("ownership group:team user:ann", "can_write", 2, 2, 1),
        ("row group:team user:bob", "can_read", 2, 2, 1),
    ]


async def test_a_review_stays_at_its_position_and_says_how_each_item_stands_today(api):
    ledger = await lab(api)
    await ledger.apply(revoked("ann", "scan", "dee"), granted("ann", "lab", "group:staff", "manage"))
    items = await (await Reviewing.open(ledger, under="lab", at=len(LAB))).items()
    assert [items[each]["today"] for each in (DEE, STAFF, BOB)] == ["gone", "changed", "same"]
    assert items[STAFF]["rights"] == ["write"]


async def test_only_the_same_kept_grant_that_leads_to_the_same_grants_is_unchanged(api):
    ledger = await lab(api)
    first = await Reviewing.open(ledger, under="lab")
    await first.decide("revoke", DEE)
    await first.finish()
    await Reviewing.open(ledger, under="lab")  # It is never signed off.
    await ledger.apply(
        granted("ann", "data", "group:staff", "manage"), created("system", "new", parent="lab")
    )
    review = await Reviewing.open(ledger, under="lab")
    assert (await review.get())["previous"] == 1
    assert list(await review.items(show="unchanged")) == [OWNER, STAFF]
    changed = {name: item["last_decision"] for name, item in (await review.items(show="changed")).items()}
    assert changed == {"row data group:staff": None, BOB: "keep", CY: "keep", DEE: "revoke"}
    assert (await (await Reviewing.open(ledger)).get())["previous"] is None


async def test_sign_off_needs_every_item_decided_and_makes_the_decisions_final(api):
    ledger = await lab(api)
    review = await Reviewing.open(ledger, under="lab")
    seen = (await review.decide("revoke", DEE, note="Left in May")).body["review"]["last_entry"]
    assert (await review.post("sign-off")).detail == "review: it has undecided items: 4 of 5"
    assert (await review.decide("keep")).body["decided"] == 4
    assert (await review.post("sign-off", seen=seen)).status == 409
    signed = (await review.post("sign-off", note="Done")).body
    assert (signed["signed_off"]["by"], signed["signed_off"]["note"]) == ("admin", "Done")
    assert signed["totals"] == {"items": 5, "undecided": 0, "kept": 4, "revoked": 1, "outstanding": 1}
    assert [(await review.decide("keep", DEE)).status, (await review.post("sign-off")).status] == [409, 409]
    assert (await review.items())[DEE]["decision"]["note"] == "Left in May"
    assert await ledger.allows("dee", "read", "scan")


async def test_two_reviewers_on_two_nodes_lose_nothing_and_overrule_only_what_they_have_seen(
    database, tmp_path
):
    async with running_node(database, tmp_path) as first, running_node(database, tmp_path) as second:
        ledger = await lab(first.api)
        review = await Reviewing.open(ledger, under="lab", reviewers=["user:pat", "user:sam"])
        pat = review.by(await ledger.with_new_token("review", user="user:pat"))
        sam = review.by(await second.api.ledger(ledger.name).with_new_token("review", user="user:sam"))
        apart = await asyncio.gather(
            pat.decide("keep", BOB), sam.decide("keep", CY), sam.decide("keep", OWNER)
        )
        assert {reply.status for reply in apart} == {200}
        replies = await asyncio.gather(pat.decide("keep", DEE), sam.decide("revoke", DEE))
        assert sorted(reply.status for reply in replies) == [200, 409]
        loser, verb = (pat, "keep") if replies[0].status == 409 else (sam, "revoke")
        seen = (await loser.get())["last_entry"]
        assert [(await loser.decide(verb, DEE, seen=seen)).body["decided"] for _ in "12"] == [1, 0]
        assert list(await sam.items(show="undecided")) == [STAFF]
        assert (await pat.items())[CY]["decision"]["by"] == "user:sam"


async def test_a_bulk_decision_of_any_size_fits_the_log(api):
    ledger = await api.new_ledger()
    users = [f"{'é' * 900}{number}" for number in range(300)]
    await ledger.apply(*(added("system", "group:all", user) for user in users))
    review = await Reviewing.open(ledger)
    totals = (await review.decide("revoke", note="\x01" * 2000)).body["review"]["totals"]
    assert (totals["revoked"], totals["undecided"]) == (300, 0)


async def test_a_users_token_sees_only_the_reviews_that_name_the_user(api):
    ledger = await lab(api)
    await ledger.apply(added("system", "role:admin", "root"))
    review = await Reviewing.open(ledger, under="lab", reviewers=["user:eve"])
    ann, eve, root = [await ledger.with_new_token("review", user=f"user:{n}") for n in ("ann", "eve", "root")]
    assert [len((await each.get("reviews"))["reviews"]) for each in (ann, eve, root)] == [0, 1, 1]
    assert (await review.by(ann).post("decisions", decision="keep", matching={})).status == 404
    opening = [await each.call("POST", "reviews", {"name": "Mine"}) for each in (eve, root)]
    assert [reply.status for reply in opening] == [403, 201]
    await ledger.apply(deleted("system", "user:eve"))
    successor = await ledger.with_new_token("review", user="user:eve")
    assert (await successor.call("GET", "reviews/1/items")).status == 404


async def test_the_scope_is_logged_and_listed_in_words_that_the_earlier_release_knows(api):
    issued = await api.ok("POST", "/v1/tokens", {"name": "reviewer", "scopes": ["review"]})
    (listed,) = [each for each in (await api.get("/v1/tokens"))["tokens"] if each["id"] == issued["id"]]
    assert (listed["scopes"], listed["may_review"]) == (["audit"], True)


async def test_a_reviewers_name_is_never_logged(api):
    ledger = await lab(api)
    await set_names(ledger, "user:bob", "Bob Marsh")
    review = await Reviewing.open(ledger, reviewers=["user:bob"])
    await review.by(await ledger.with_new_token("review", user="user:bob")).finish()
    assert list(await review.items(text="marsh")) == [BOB]
    assert "Marsh" not in json.dumps(await ledger.get("events"))
    await ledger.ok("POST", "names/erasures", {"principal": "user:bob"})
    assert await review.items(text="marsh") == {}


async def test_carrying_out_takes_only_what_was_reviewed_and_lifts_no_deny(api):
    ledger = await lab(api)
    await ledger.apply(granted("ann", "data", "bob", "read", deny=["write"]))
    review = await Reviewing.open(ledger, under="lab")
    await review.decide("revoke", OWNER, DEE, CY, "row data user:bob")
    await ledger.apply(granted("ann", "scan", "dee", "write"))
    done = (await review.post("revocations")).body
    assert [each.get("skipped") or each["result"]["outcome"] for each in done["revocations"]] == [
        "it needs a new owner",
        "applied",
        "applied",
        "it has changed since the review's position",
    ]
    assert not await ledger.allows("cy", "read", "lab")
    assert not await ledger.allows("bob", "write", "data")
    assert (await review.post("revocations", new_owner="user:zoe")).body["review"]["totals"][
        "outstanding"
    ] == 1
    assert (await ledger.get("acl", resource="lab"))["owner"] == "user:zoe"
    kept = (await review.items())[BOB]["id"]
    assert (await review.post("revocations", items=[kept])).status == 422


async def test_a_decision_gives_no_power_to_take_anything_away(api):
    ledger = await lab(api)
    review = await Reviewing.open(ledger, under="lab", reviewers=["user:ann"])
    await review.decide("revoke", DEE, BOB)
    for scopes in (["review"], ["review", "submit"]):
        assert (await review.by(await ledger.with_new_token(*scopes)).post("revocations")).status == 403
    ann = review.by(await ledger.with_new_token("review", "submit", user="user:ann"))
    assert (await ann.post("revocations", actor="system")).status == 403
    done = (await ann.post("revocations")).body["revocations"]
    assert [each["result"]["outcome"] for each in done] == ["refused", "applied"]
    assert list(await review.items(show="outstanding")) == [BOB]


async def test_in_record_mode_a_revoke_is_outstanding_until_the_source_reports_it(api):
    ledger = await api.new_ledger(mode="record")
    await ledger.apply(*(each | {"occurred_at": day(number)} for number, each in enumerate(LAB)))
    review = await Reviewing.open(ledger, under="lab")
    await review.decide("revoke", DEE, BOB)
    await review.finish()
    assert (await review.post("revocations")).status == 409
    (result,) = await ledger.submit(revoked("ann", "scan", "dee", occurred_at=day(20)))
    assert not result.get("late")  # The review's entries are newer, and hold no feed back.
    assert list(await review.items(show="outstanding")) == [BOB]
    await ledger.submit(deleted("system", "user:bob", occurred_at=day(15)), updated("ann", "lab"))
    await settled(ledger)
    assert (await review.get())["totals"]["outstanding"] == 0
    assert len(await review.items()) == 5
    assert (await ledger.get())["refusals"] == 0
    assert (await ledger.call("POST", "reviews", {"name": "Then", "at": day(16)})).body["field"] == "at"


@pytest.mark.parametrize(
    ("route", "body", "status", "field"),
    [
        ("reviews", {"name": " "}, 422, "name"),
        ("reviews", {"name": "Q", "under": "nowhere"}, 404, "under"),
        ("reviews", {"name": "Q", "at": 999}, 422, "at"),
        ("reviews", {"name": "Q", "reviewers": ["group:staff"]}, 422, "reviewers"),
        ("reviews/1/decisions", {"decision": "keep"}, 422, "items"),
        ("reviews/1/decisions", {"decision": "keep", "items": ["none"]}, 422, "items"),
        ("reviews/1/decisions", {"decision": "keep", "matching": {}, "note": "\x00"}, 422, "note"),
        ("reviews/2/sign-off", {}, 404, "review"),
    ],
)
async def test_a_bad_request_names_its_field_and_logs_nothing(api, route, body, status, field):
    ledger = await lab(api)
    await Reviewing.open(ledger)
    reply = await ledger.call("POST", route, body)
    assert (reply.status, reply.body["field"], await ledger.size()) == (status, field, len(LAB) + 2)


@pytest.mark.parametrize("limit", ["MAX_ITEMS", "MAX_RESOURCES"])
async def test_too_large_a_scope_is_refused(api, monkeypatch, limit):
    monkeypatch.setattr(grants, limit, 2)
    ledger = await lab(api)
    for under in (None, "lab"):
        assert (await ledger.call("POST", "reviews", {"name": "Q", "under": under})).status == 413
