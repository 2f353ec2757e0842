from datetime import UTC, datetime, timedelta

import msgspec
import pytest

from ledger.model.events import PermissionRevoked
from ledger.rules import RULE_SETS
from tests.support.api import added, created, deleted, event, granted, revoked, updated
from tests.support.histories import generate

LENGTH = 200


def codes(result):
    return [warning["code"] for warning in result.get("warnings", [])]


def texts(result):
    return [warning["text"] for warning in result["warnings"]]


def removed(group, member):
    return event("member.removed", "system", group=group, member=member)


@pytest.fixture
async def docs(api):
    """Bob may write `doc`, which is in the folder `top`."""
    ledger = await api.new_ledger()
    results = await ledger.submit(
        created("ann", "top"),
        created("ann", "doc", "file", parent="top"),
        granted("ann", "doc", "bob", "write"),
    )
    assert not any("warnings" in result for result in results)
    return ledger


async def test_a_revoke_that_ends_access_has_no_warnings(docs):
    assert await docs.submit(revoked("ann", "doc", "bob")) == [{"position": 4, "outcome": "applied"}]


@pytest.mark.parametrize(
    ("sent", "expected"),
    [
        (revoked("ann", "doc", "cy"), ["nothing_removed"]),
        (revoked("ann", "doc", "Bob"), ["nothing_removed", "similar_name"]),
        (revoked("ann", "doc", "bob", rights=["read"]), ["nothing_removed", "still_allowed"]),
        (revoked("ann", "doc", "ann"), ["nothing_removed", "still_allowed"]),
        (deleted("system", "user:Bob"), ["nothing_removed", "similar_name"]),
        (deleted("system", "user:bob"), []),
        (removed("group:lab", "bob"), ["nothing_removed"]),
        (granted("ann", "doc", "ann", deny=["read"]), ["still_allowed"]),
        (granted("ann", "doc", "bob", deny=["read"]), []),
    ],
)
async def test_a_removal_that_misses_its_mark_says_so(docs, sent, expected):
    (result,) = await docs.submit(sent)
    assert (result["outcome"], codes(result)) == ("applied", expected)


async def test_deleting_a_name_that_only_a_slip_brought_in_takes_nothing_away(docs):
    _, result = await docs.submit(revoked("ann", "doc", "Bob"), deleted("system", "user:Bob"))
    assert codes(result) == ["nothing_removed", "similar_name"]


@pytest.mark.parametrize(
    "removal", [revoked("ann", "doc", "bob"), event("acl.replaced", "ann", resource="doc", acl=[])]
)
async def test_a_right_that_stays_in_force_is_named_with_its_route(docs, removal):
    await docs.apply(added("system", "group:lab", "bob"), granted("ann", "top", "group:lab", "read"))
    (result,) = await docs.submit(removal)
    assert texts(result) == [
        "'user:bob' still has 'read' on 'doc': 'user:bob' is a member of 'group:lab'; "
        "'group:lab' is allowed 'read' on 'top'"
    ]


async def test_a_long_batch_says_where_it_stops_looking_for_rights_that_stay(docs):
    users = [f"u{number}" for number in range(53)]
    await docs.apply(
        granted("ann", "top", "everyone", "read"), *(granted("ann", "doc", u, "read") for u in users)
    )
    results = await docs.submit(*(revoked("ann", "doc", user) for user in users))
    assert list(map(codes, results)) == [*[["still_allowed"]] * 50, ["still_allowed", "unchecked"], [], []]


@pytest.mark.parametrize("principal", ["group:lab", "authenticated", "everyone"])
async def test_a_right_can_stay_in_force_for_any_principal(docs, principal):
    await docs.apply(granted("ann", "top", principal, "read"), granted("ann", "doc", principal, "read"))
    results = await docs.submit(revoked("ann", "doc", principal), revoked("ann", "top", principal))
    assert list(map(codes, results)) == [["still_allowed"], []]


@pytest.mark.parametrize(
    ("rules", "kind", "place", "right"),
    [
        ("irods", "folder", None, "read"),
        ("arvados", "collection", None, "can_read"),
        ("cedar", "folder", "/", "read"),
        ("cloud-pipeline", "folder", None, "read"),
    ],
)
async def test_a_warning_agrees_with_check_under_other_rules(api, rules, kind, place, right):
    ledger = await api.new_ledger(rules=rules)
    joins = (
        granted("system", "group:lab", "bob", right)
        if rules == "arvados"
        else added("system", "group:lab", "bob")
    )
    await ledger.apply(
        created("system", "r", kind, parent=place, owner="ann"),
        joins,
        *(granted("system", "r", who, right) for who in ("bob", "cy", "group:lab")),
    )
    for user in ("bob", "cy"):
        (result,) = await ledger.submit(revoked("system", "r", user))
        assert codes(result) == ["still_allowed"] * (user == "bob")
        assert await ledger.allows(user, right, "r") == (user == "bob")


@pytest.mark.parametrize("rules", RULE_SETS)
async def test_in_a_random_history_a_revokes_warnings_agree_with_the_states_around_it(api, rules, caplog):
    history = generate(rules, "enforce", seed=6, length=LENGTH, resources=10)
    ledger = await api.new_ledger(rules=rules)
    results = await ledger.submit(*msgspec.to_builtins(history.events))
    assert "cannot work out" not in caplog.text
    revokes = [
        (sent, result)
        for sent, result in zip(history.events, results, strict=True)
        if type(sent) is PermissionRevoked and result["outcome"] != "refused" and not sent.recursive
    ]
    assert revokes
    for sent, result in revokes:
        before, after = (history.ledger.at(result["position"] - back) for back in (1, 0))
        is_same = before.rows(sent.resource) == after.rows(sent.resource)
        assert ("nothing_removed" in codes(result)) == is_same, sent
        if sent.principal.startswith("user:") and sent.rights is None and is_same:
            may_read = history.ledger.rules.check(after, sent.principal, "read", sent.resource)
            assert "still_allowed" in codes(result) or not may_read, sent


async def test_a_member_who_stays_through_another_group_is_warned_of(docs):
    await docs.apply(
        added("system", "group:lab", "bob"),
        added("system", "group:lab", "group:interns"),
        added("system", "group:interns", "bob"),
    )
    first, second = await docs.submit(removed("group:lab", "bob"), removed("group:interns", "bob"))
    assert texts(first) == ["'user:bob' is still in 'group:lab', through 'group:interns'"]
    assert codes(second) == []


async def test_a_revoke_that_lifts_a_denial_says_that_it_can_give_access(docs):
    await docs.apply(granted("ann", "top", "cy", "read"), granted("ann", "doc", "cy", deny=["read"]))
    assert list(map(codes, await docs.submit(revoked("ann", "doc", "cy")))) == [["denial_lifted"]]


@pytest.mark.parametrize(
    ("known", "other"), [("Zoe", "zoe"), ("zoe", "ZOE"), ("Zo\u00eb", "Zoe\u0308"), ("zoe", "\uff5aoe")]
)
@pytest.mark.parametrize("together", [False, True])
async def test_a_new_name_that_only_looks_like_a_known_one_is_warned_of_once(docs, known, other, together):
    sent = [granted("ann", "doc", name, "read") for name in (known, other, other)]
    results = await docs.submit(*sent) if together else [(await docs.submit(each))[0] for each in sent]
    assert list(map(codes, results)) == [[], ["similar_name"], []]
    first, second = texts(results[1])[0].partition(",")[0].split(" is not ")
    assert first.isascii()
    assert first != second


async def test_a_name_that_is_gone_or_was_only_tried_makes_no_other_similar(docs):
    await docs.apply(created("ann", "Plan"), deleted("ann", "Plan"))
    await docs.ok("POST", "preview", {"events": [created("ann", "PLAN")], "action": "read"})
    assert list(map(codes, await docs.submit(created("ann", "plan")))) == [[]]


async def test_a_refusal_has_its_warnings_in_its_problem_document(docs):
    reply = await docs.call("POST", "events", updated("ann", "Doc"))
    assert reply.status == 404
    assert texts(reply.body) == ["'Doc' is not 'doc', from which it differs only in case"]


async def test_an_aborted_event_is_not_said_to_have_had_an_effect(docs):
    results = await docs.submit(revoked("ann", "doc", "ann"), updated("ann", "missing"), atomic=True)
    assert list(map(codes, results)) == [[], []]


async def test_an_event_that_is_sent_again_is_not_compared_with_a_later_state(docs):
    revoke = revoked("ann", "doc", "bob", id="once")
    first = await docs.submit(revoke)
    await docs.apply(granted("ann", "top", "bob", "read"))
    assert await docs.submit(revoke) == first


async def test_a_late_revoke_is_not_judged_by_the_present(api):
    ledger = await api.new_ledger(mode="record")
    await ledger.apply(
        created("ann", "doc", occurred_at="2024-01-01T00:00:00Z"),
        granted("ann", "doc", "bob", "read", occurred_at="2024-02-01T00:00:00Z"),
        revoked("ann", "doc", "bob", occurred_at="2024-04-01T00:00:00Z"),
    )
    (result,) = await ledger.submit(revoked("ann", "doc", "bob", occurred_at="2024-03-01T00:00:00Z"))
    assert (result["late"], codes(result)) == (True, [])


async def test_a_preview_has_the_warnings_that_a_submit_would(docs):
    sent = [revoked("ann", "doc", "Bob")]
    previewed = await docs.ok("POST", "preview", {"events": sent, "action": "read"})
    assert codes(previewed["results"][0])
    assert previewed["results"] == await docs.submit(*sent)


@pytest.mark.parametrize(
    ("ahead", "expected"), [(timedelta(seconds=20), []), (timedelta(days=1), ["future_time"])]
)
async def test_a_time_beyond_a_clocks_skew_is_warned_of_every_time(docs, ahead, expected):
    sent = updated("ann", "doc", id="once", occurred_at=(datetime.now(UTC) + ahead).isoformat())
    assert [codes((await docs.submit(sent))[0]) for _ in range(2)] == [expected, expected]


async def test_a_bound_token_learns_of_no_name_and_no_route(docs):
    await docs.apply(
        added("system", "group:secret", "bob"),
        granted("ann", "top", "group:secret", "read"),
        granted("ann", "doc", "cy", "manage"),
    )
    cy = await docs.with_new_token("submit", user="user:cy")
    results = await cy.submit(
        revoked("cy", "doc", "bob"), created("cy", "TOP"), updated("cy", "Top"), revoked("cy", "doc", "Ann")
    )
    assert list(map(codes, results)) == [[], [], [], ["nothing_removed"]]


async def test_a_new_ledger_warns_of_each_right_that_an_action_hides(api):
    rights = {
        "read": [],
        "write": [],
        "manage": [],
        "publish": [],
        "approve": [],
        "delete": [],
        "read_acl": [],
    }
    info = await api.ok("POST", "/v1/ledgers", {"name": "hidden-rights", "rights": rights})
    assert codes(info) == ["hidden_right"] * 2
    assert texts(info)[0].startswith("'delete' is also the name of an action, which needs 'manage'")
    assert "warnings" not in await api.ok("POST", "/v1/ledgers", {"name": "no-hidden-rights"})
