import pytest

from ledger.rules import candidates
from tests.support.api import added, created, deleted, granted, revoked


@pytest.fixture(scope="module")
async def ledger(api):
    ledger = await api.new_ledger()
    await ledger.apply(
        created("ann", "top"),
        created("ann", "doc", "document", parent="top", name="Plan"),
        added("system", "group:lab", "bob"),
        granted("ann", "top", "group:lab", "write"),
        granted("ann", "doc", "cy", "read", deny=["write"]),
        revoked("ann", "top", "group:lab"),
    )
    return ledger


async def test_acl_shows_the_resource_and_its_own_rows(ledger):
    assert await ledger.get("acl", resource="doc") == {
        "resource": "doc",
        "kind": "document",
        "name": "Plan",
        "parent": "top",
        "owner": "user:ann",
        "inherit": True,
        "status": "draft",
        "version": 5,
        "acl": [{"principal": "user:cy", "allow": ["read"], "deny": ["write"]}],
        "position": 6,
    }
    past = await ledger.get("acl", resource="doc", at=4)
    assert (past["acl"], past["version"], past["position"]) == ([], 2, 4)
    assert (await ledger.call("GET", "acl", resource="doc", at=1)).status == 404


async def test_checks_are_answered_at_one_position(ledger):
    asked = [
        {"principal": f"user:{user}", "action": "write", "resource": "doc"} for user in ("ann", "bob", "cy")
    ]
    for at, position, allowed in ((None, 6, [True, False, False]), (5, 5, [True, True, False])):
        answer = await ledger.ok("POST", "checks", {"checks": asked, "at": at})
        assert answer == {"results": [{"allowed": each} for each in allowed], "position": position}


async def test_an_explanation_of_the_past_cites_the_entries_behind_it(ledger):
    answer = await ledger.get(
        "check", principal="user:bob", action="write", resource="doc", at=5, explain=True
    )
    assert answer["allowed"]
    assert {3, 4} <= {step["position"] for step in answer["because"]}


async def test_what_filters_by_place_and_kind(ledger):
    asked = {"principal": "user:ann", "action": "read"}
    assert await ledger.pages("what", "resources", **asked) == ["doc", "top"]
    assert await ledger.pages("what", "resources", under="doc", **asked) == ["doc"]
    assert await ledger.pages("what", "resources", kind="folder", **asked) == ["top"]


@pytest.mark.parametrize(
    ("change", "detail"),
    [
        ({"at": 7}, "at: position 7 has not been reached"),
        ({"at": "noon"}, "at: expected a position or an RFC 3339 time"),
        ({"att": 3}, "att: is not a known field"),
        ({"action": "fly"}, "action: "),
        ({"principal": "group:lab"}, "principal: "),
        ({"resource": None}, "resource: is missing"),
        ({"resource": "a\x00", "at": 1}, "resource: holds a NUL"),
        ({"consistency": "eventual"}, "consistency: invalid"),
    ],
)
async def test_a_malformed_question_is_invalid(ledger, change, detail):
    reply = await ledger.call(
        "GET", "check", **{"principal": "user:ann", "action": "read", "resource": "doc"} | change
    )
    assert reply.status == 422
    assert reply.detail.startswith(detail)


async def test_a_parameter_given_twice_is_invalid(ledger):
    reply = await ledger.call("GET", "acl?resource=doc&resource=top")
    assert (reply.status, reply.detail) == (422, "resource: is given more than once")


async def test_ids_that_look_like_other_types_stay_text(api):
    ledger, ids = await api.new_ledger(), ["null", "true", "7"]
    await ledger.apply(*(created("ann", id) for id in ids))
    for id in ids:
        assert await ledger.pages("what", "resources", principal="user:ann", action="read", under=id) == [id]


async def test_all_pages_come_from_the_position_of_the_first(api):
    ledger, users = await api.new_ledger(), [f"user:u{number}" for number in range(5)]
    await ledger.apply(created("system", "doc"), *(granted("system", "doc", user, "read") for user in users))
    asked = {"resource": "doc", "action": "read", "limit": 3}
    first = await ledger.get("who", **asked)
    await ledger.apply(deleted("system", "doc"))
    second = await ledger.get("who", cursor=first["next"], **asked)
    assert first["users"] + second["users"] == users
    assert (second["position"], second["next"]) == (first["position"], None)

    for wrong in ({"cursor": "nonsense"}, {"cursor": first["next"], "action": "write"}, {"limit": 1001}):
        assert (await ledger.call("GET", "who", **asked | wrong)).status == 422


async def test_a_long_list_finds_its_candidates_once_and_not_for_every_page(api, monkeypatch):
    ledger, ids = await api.new_ledger(), [f"r{number:02}" for number in range(30)]
    await ledger.apply(*(created("ann", id) for id in ids))
    searches, real = [], candidates.possible_resources
    monkeypatch.setattr(
        candidates, "possible_resources", lambda *given: searches.append(given) or real(*given)
    )
    assert await ledger.pages("what", "resources", principal="user:ann", action="read", limit=4) == ids
    assert len(searches) == 1
