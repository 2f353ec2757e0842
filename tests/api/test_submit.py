import asyncio
import gzip
import json
from datetime import UTC, datetime

import pytest

from tests.support.api import added, created, deleted, event, granted, revoked, updated


@pytest.fixture
async def ledger(api):
    ledger = await api.new_ledger()
    await ledger.apply(created("ann", "doc"))
    return ledger


def outcomes(results):
    return [result.get("reason", result["outcome"]) for result in results]


async def test_one_event_answers_with_its_position(ledger):
    reply = await ledger.call("POST", "events", updated("ann", "doc"))
    assert (reply.status, reply.body) == (201, {"position": 2, "outcome": "applied"})


@pytest.mark.parametrize(
    ("sent", "status", "reason"),
    [
        (updated("bob", "doc"), 403, "forbidden"),
        (updated("ann", "nowhere"), 404, "not_found"),
        (created("ann", "doc"), 409, "conflict"),
    ],
)
async def test_a_refusal_is_logged_and_is_a_problem_document(ledger, sent, status, reason):
    reply = await ledger.call("POST", "events", sent)
    assert reply.headers["Content-Type"] == "application/problem+json"
    assert reply.status == reply.body["status"] == status
    assert (reply.body["position"], reply.body["outcome"], reply.body["reason"]) == (2, "refused", reason)
    assert await ledger.size() == 3


async def test_a_batch_is_judged_in_order_at_consecutive_positions(ledger):
    results = await ledger.submit(
        updated("bob", "doc"), granted("ann", "doc", "bob", "write"), updated("bob", "doc")
    )
    assert outcomes(results) == ["forbidden", "applied", "applied"]
    assert [result["position"] for result in results] == [2, 3, 4]


async def test_an_empty_batch_logs_nothing(ledger):
    assert await ledger.submit() == []
    assert await ledger.size() == 2


async def test_json_lines_are_a_batch_even_of_one_and_may_be_compressed(ledger):
    headers = {"Content-Type": "application/x-ndjson", "Content-Encoding": "gzip"}
    body = gzip.compress(json.dumps(updated("ann", "doc")).encode() + b"\n")
    assert await ledger.ok("POST", "events", body, headers=headers) == {
        "results": [{"position": 2, "outcome": "applied"}]
    }


@pytest.mark.parametrize(
    ("bad", "detail"),
    [
        (granted("ann", "doc", "bob", "fly"), "events[1].allow"),
        (updated("ann", "doc", note="x" * 65_500), "events[1].note: makes the entry"),
        (updated("ann", "\x00"), "events[1].resource: holds a NUL"),
        (created("ann", "new", if_version=0), "events[1].if_version"),
    ],
)
async def test_one_invalid_event_stops_its_batch_and_is_named(ledger, bad, detail):
    reply = await ledger.call("POST", "events", [granted("ann", "doc", "bob", "read"), bad])
    assert reply.status == 422
    assert reply.detail.startswith(detail)
    assert await ledger.size() == 2
    assert not await ledger.allows("bob", "read", "doc")


async def test_an_atomic_batch_with_a_refusal_aborts_the_rest(ledger):
    grant = granted("ann", "doc", "bob", "write", id="g")
    results = await ledger.submit(grant, grant, updated("bob", "doc"), deleted("bob", "doc"), atomic=True)
    assert outcomes(results) == ["aborted", "aborted", "aborted", "forbidden"]
    assert [result["position"] for result in results] == [2, 2, 3, 4]
    assert not await ledger.allows("bob", "read", "doc")


async def test_an_atomic_batch_passes_with_flagged_events(api):
    ledger = await api.new_ledger(mode="record")
    results = await ledger.submit(created("ann", "doc"), updated("bob", "doc"), atomic=True)
    assert [result["outcome"] for result in results] == ["applied", "flagged"]


async def test_twenty_parallel_posts_of_one_id_make_one_entry(ledger):
    replies = await asyncio.gather(
        *(ledger.call("POST", "events", updated("ann", "doc", id="once")) for _ in range(20))
    )
    assert [(reply.status, reply.body["position"]) for reply in replies] == [(201, 2)] * 20
    assert await ledger.size() == 3


async def test_a_grant_retried_after_its_revoke_stays_revoked(ledger):
    grant = granted("ann", "doc", "bob", "read", id="g")
    first = await ledger.submit(grant)
    await ledger.apply(revoked("ann", "doc", "bob"))
    assert await ledger.submit(grant) == first
    assert not await ledger.allows("bob", "read", "doc")


async def test_a_refusal_retried_is_the_same_refusal(ledger):
    first = await ledger.call("POST", "events", updated("bob", "doc", id="u"))
    await ledger.apply(granted("ann", "doc", "bob", "write"))
    again = await ledger.call("POST", "events", updated("bob", "doc", id="u"))
    assert (again.status, again.body) == (403, first.body)


async def test_the_same_content_may_be_spelled_another_way(ledger):
    first = granted(
        "ann", "doc", "bob", "read", id="g", context={"a": "1", "b": "2"}, occurred_at="2020-01-01T00:00:00Z"
    )
    again = first | {"context": {"b": "2", "a": "1"}, "occurred_at": "2020-01-01T01:00:00+01:00", "deny": []}
    assert await ledger.submit(first) == await ledger.submit(again)


async def test_an_id_with_other_content_is_invalid(ledger):
    await ledger.apply(granted("ann", "doc", "bob", "read", id="g"))
    reply = await ledger.call("POST", "events", granted("ann", "doc", "bob", "write", id="g"))
    assert (reply.status, reply.detail) == (422, "id: 'g' was used before, for an event with other content")


async def test_the_idempotency_key_header_is_the_id(ledger):
    key = {"Idempotency-Key": "k"}
    first = await ledger.ok("POST", "events", updated("ann", "doc"), headers=key)
    assert await ledger.ok("POST", "events", updated("ann", "doc", id="k")) == first
    assert (await ledger.call("POST", "events", updated("ann", "doc", id="other"), headers=key)).status == 422


async def test_the_idempotency_key_header_covers_a_batch(ledger):
    key, batch = {"Idempotency-Key": "k"}, [updated("ann", "doc")] * 2
    first = await ledger.submit(*batch, headers=key)
    assert await ledger.submit(*batch, headers=key) == first
    assert (await ledger.call("POST", "events", batch * 2, headers=key)).status == 422
    assert await ledger.size() == 4


async def test_of_parallel_writers_with_one_version_one_wins(ledger):
    version = (await ledger.get("acl", resource="doc"))["version"]
    sent = (granted("ann", "doc", f"u{number}", "read", if_version=version) for number in range(10))
    replies = await asyncio.gather(*(ledger.call("POST", "events", each) for each in sent))
    assert sorted(reply.status for reply in replies) == [201] + [409] * 9


async def test_a_groups_version_moves_with_its_members(ledger):
    position = await ledger.apply(added("system", "group:lab", "bob", if_version=0))
    assert (await ledger.get("acl", resource="group:lab"))["version"] == position
    assert outcomes(await ledger.submit(added("system", "group:lab", "cy", if_version=0))) == ["conflict"]


async def test_a_new_ledger_takes_years_of_history_and_marks_what_is_late(api):
    ledger = await api.new_ledger()
    results = await ledger.submit(
        created("ann", "doc", occurred_at="2019-01-01T00:00:00Z"),
        updated("bob", "doc", occurred_at="2025-01-01T00:00:00Z"),  # Refused, so it raises no floor.
        granted("ann", "doc", "bob", "read", occurred_at="2020-01-01T00:00:00Z"),
        granted("ann", "doc", "cy", "read", occurred_at="2019-06-01T00:00:00Z"),
        revoked("ann", "doc", "bob", occurred_at="9999-01-01T00:00:00Z"),
    )
    assert [result.get("late", False) for result in results] == [False, False, False, True, False]

    async def readers(at):
        who = await ledger.get("who", resource="doc", action="read", at=at)
        return who["position"], [user.removeprefix("user:") for user in who["users"]]

    assert await readers("2019-12-31T23:59:59Z") == (1, ["ann"])
    assert await readers("2020-01-01T00:00:00Z") == (4, ["ann", "bob", "cy"])
    assert await readers(datetime.now(UTC).isoformat()) == (5, ["ann", "cy"])
    before = await ledger.get(
        "check", principal="user:ann", action="read", resource="doc", at="2001-01-01T00:00:00Z"
    )
    assert before == {"allowed": False, "position": 0, "known_at": 5}


async def test_bad_requests_harm_no_other_in_the_same_commit(ledger):
    await ledger.apply(updated("ann", "doc", id="taken"))
    bad = [
        [granted("ann", "doc", "eve", "read"), updated("ann", "doc", note="x" * 70_000)],
        [granted("ann", "doc", "eve", "read"), deleted("ann", "doc", id="taken")],
        updated("ann", "doc", note="\x00"),
        updated("ann", "doc", id="\ud800"),
        updated("ann", "doc", if_version=10**40),
        b'{"type": "resource.upda',
    ]
    sent = [body for each in bad * 4 for body in (updated("ann", "doc"), each)]
    replies = await asyncio.gather(*(ledger.call("POST", "events", body) for body in sent))
    assert [reply.status for reply in replies] == [201, 422] * 24
    assert sorted(reply.body["position"] for reply in replies[::2]) == list(range(3, 27))
    assert not await ledger.allows("eve", "read", "doc")


async def test_the_longest_ids_work_everywhere(api):
    ledger = await api.new_ledger()
    noise = "".join(chr(0x4E00 + number * 7919 % 20_000) for number in range(680))
    doc, user, group = f"/{noise}", f"user:{noise}", f"group:{noise}"
    position = await ledger.apply(
        created("ann", doc, id=noise, name=noise),
        added("system", group, user),
        granted("ann", doc, group, "read"),
    )
    await ledger.apply(event("member.removed", "system", group=group, member=user))
    assert await ledger.allows(user, "read", doc, at=position)
    assert await ledger.pages("what", "resources", principal=user, action="read", under=doc, at=position) == [
        doc
    ]


@pytest.mark.parametrize(
    ("body", "headers", "status", "detail"),
    [
        (b"{}", {"Content-Type": "text/plain"}, 415, "Content-Type: expected application/json"),
        (b"not gzip", {"Content-Encoding": "gzip"}, 400, "body: is cut off"),
        (gzip.compress(b" " * 2**25), {"Content-Encoding": "gzip"}, 413, "body: is over the limit"),
        ([updated("ann", "doc")] * 10_001, {}, 413, "events: there are 10,001"),
    ],
    ids=["media type", "encoding", "bomb", "batch"],
)
async def test_a_body_that_cannot_be_taken_says_why(ledger, body, headers, status, detail):
    reply = await ledger.call("POST", "events", body, headers=headers | {"Connection": "close"})
    assert reply.status == status
    assert reply.detail.startswith(detail)
