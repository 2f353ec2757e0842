"""Each event reaches the ledger once, and in the order in which the application's changes took hold."""

import asyncio
from datetime import datetime

import pytest

from ledger.client import AsyncClient, Conflict, Forbidden, Invalid, NotFound, Unauthenticated, Unavailable
from ledger.outbox.relay import BATCH_EVENTS, Relay
from ledger.outbox.table import Outbox
from ledger.service.lifecycle import in_background
from tests.support.api import created, granted, revoked, updated
from tests.support.feeds import settled
from tests.support.flaky import answer, flaky_proxy, lose_the_answer
from tests.support.outbox import emit, logged_types
from tests.support.postgres import connected
from tests.support.processes import eventually

GRANT = granted("ann", "plan", "bob", "read")
REVOKE = revoked("ann", "plan", "bob")
GRANT_THEN_REVOKE = ["resource.created", "permission.granted", "permission.revoked"]


@pytest.fixture
async def ledger(api):
    ledger = await api.new_ledger(mode="record")
    await ledger.apply(created("ann", "plan", occurred_at="2020-01-01T00:00:00Z"))
    return ledger


@pytest.fixture
def relay(outbox, client, ledger):
    return Relay(outbox, client.ledger(ledger.name))


@pytest.fixture
async def other(application_database):
    """A second connection of the application."""
    async with connected(application_database) as connection:
        yield connection


async def test_only_what_was_committed_is_delivered(application, ledger, relay):
    await application.execute("BEGIN")
    await emit(application, ledger, granted("ann", "plan", "eve", "read"))
    await application.execute("ROLLBACK; BEGIN")
    await emit(application, ledger, GRANT)
    await application.execute("SAVEPOINT doubt")
    await emit(application, ledger, REVOKE)
    await application.execute("ROLLBACK TO doubt; COMMIT")
    await relay.drain()
    assert await logged_types(ledger) == ["resource.created", "permission.granted"]
    assert await ledger.allows("bob", "read", "plan")
    assert await application.fetchval("SELECT count(*) FROM acl_outbox.events") == 0


async def test_an_array_keeps_its_order_across_batches(application, ledger, relay):
    notes = [str(number) for number in range(BATCH_EVENTS + 5)]
    await emit(application, ledger, [updated("ann", "plan", note=note) for note in notes], [])
    await relay.drain()
    assert [item["note"] for item in await ledger.pages("events", "events", after=1)] == notes


async def test_a_relay_takes_only_its_own_ledgers_events(application, api, ledger, relay, outbox):
    await emit(application, api.ledger("elsewhere"), GRANT)
    await relay.drain()
    assert await ledger.size() == 2
    assert [(each.ledger, each.waiting) for each in await outbox.backlogs()] == [("elsewhere", 1)]


async def test_a_slow_commit_neither_holds_others_up_nor_is_passed_over(application, other, ledger, relay):
    async with application.transaction():
        await emit(application, ledger, GRANT)
        await application.execute("SET CONSTRAINTS ALL IMMEDIATE")  # It now has the earlier time, too.
        await emit(other, ledger, granted("ann", "plan", "cy", "read"))
        await relay.drain()
        assert await ledger.allows("cy", "read", "plan")
        assert not await ledger.allows("bob", "read", "plan")
    await relay.drain()
    assert await ledger.allows("bob", "read", "plan")


async def test_a_revoke_that_was_emitted_first_but_committed_last_follows_its_grant(
    application, other, ledger, relay
):
    async with application.transaction():
        await emit(application, ledger, REVOKE)
        await emit(other, ledger, GRANT)
    await relay.drain()
    assert await logged_types(ledger) == GRANT_THEN_REVOKE
    grant, revoke = (datetime.fromisoformat(each["occurred_at"]) for each in await after_creation(ledger))
    assert grant < revoke


async def after_creation(ledger):
    return await ledger.pages("events", "events", after=1)


async def test_times_go_on_rising_when_the_clock_is_set_back(application, ledger, outbox):
    await application.execute("BEGIN")
    ahead = await application.fetchval("SELECT now() + interval '1 hour'")
    await application.execute("SELECT setval('acl_outbox.clock', $1)", int(ahead.timestamp() + 1) * 10**6)
    await emit(application, ledger, GRANT, REVOKE)
    await application.execute("COMMIT; SELECT setval('acl_outbox.clock', 1)")
    grant, revoke = await outbox.take(ledger.name, 2)
    assert ahead < grant.committed_at < revoke.committed_at


async def test_an_event_has_the_time_of_its_commit_unless_it_brings_one(application, ledger, relay):
    await emit(application, ledger, GRANT | {"occurred_at": "2021-02-03T04:05:06Z", "id": "mine"})
    async with application.transaction():
        await emit(application, ledger, REVOKE | {"occurred_at": None, "id": None})
        before = await application.fetchval("SELECT clock_timestamp()")
    after = await application.fetchval("SELECT clock_timestamp()")
    await relay.drain()
    grant, revoke = await after_creation(ledger)
    assert (grant["id"], grant["effective_at"]) == ("mine", "2021-02-03T04:05:06Z")
    assert before <= datetime.fromisoformat(revoke["effective_at"]) <= after


async def test_events_that_were_logged_but_not_acknowledged_are_not_logged_again(
    application, api, ledger, outbox, relay
):
    await emit(application, ledger, GRANT)
    async with flaky_proxy(api) as proxy, AsyncClient(proxy.url, api.token, retry_seconds=0) as client:
        proxy.faults += [lambda request, forward: forward(), lose_the_answer]
        with pytest.raises(Unavailable):
            await Relay(outbox, client.ledger(ledger.name)).drain()
    assert await ledger.allows("bob", "read", "plan")
    await emit(application, ledger, REVOKE)
    await relay.drain()
    assert await logged_types(ledger) == GRANT_THEN_REVOKE


async def test_two_relays_at_once_keep_the_order(application, application_database, client, ledger, relay):
    async with (
        Outbox(application_database) as second,
        in_background(relay.run()),
        in_background(Relay(second, client.ledger(ledger.name)).run()),
    ):
        await emit(application, ledger, *(updated("ann", "plan", note=str(number)) for number in range(300)))
        await eventually(lambda: application.fetchval("SELECT count(*) = 0 FROM acl_outbox.events"))
    assert [int(item["note"]) for item in await after_creation(ledger)] == list(range(300))


async def test_an_outage_of_either_side_is_waited_out(application, api, ledger, outbox, caplog):
    async with flaky_proxy(api) as proxy, AsyncClient(proxy.url, api.token, retry_seconds=0) as client:
        proxy.faults += [answer(503)]
        async with in_background(Relay(outbox, client.ledger(ledger.name)).run()):
            await emit(application, ledger, GRANT)
            await eventually(lambda: ledger.allows("bob", "read", "plan"))
            assert await application.fetchval(
                "SELECT pg_terminate_backend(pid) FROM pg_stat_activity "
                "WHERE datname = current_database() AND application_name LIKE 'acl-ledger%'"
            )
            await emit(application, ledger, REVOKE)
            await eventually(lambda: application.fetchval("SELECT count(*) = 0 FROM acl_outbox.events"))
    assert await logged_types(ledger) == GRANT_THEN_REVOKE
    assert "trying again" in caplog.text


@pytest.mark.parametrize(
    ("bad", "error"),
    [
        (granted("ann", "plan", "cy", "fly"), "allow: 'fly' is not one of"),
        (GRANT | {"principal": "cy"}, "principal: expected user:NAME"),
        (GRANT | {"colour": "red"}, "event.colour: is not a known field"),
        (GRANT | {"occurred_at": "2024-01-01T00:00:00"}, "event.occurred_at: expected"),
        (GRANT | {"id": "taken", "note": "other"}, "id: 'taken' was used before"),
        (GRANT | {"note": "x" * 65_400}, "65,535"),
        (GRANT | {"note": "x" * 100_000}, "65,535"),
        (GRANT | {"actor": "system"}, "actor: "),
        ("a grant", "event: expected object"),
        (None, "event: expected object"),
    ],
    ids=range(10),
)
async def test_an_invalid_event_is_set_aside_and_the_revoke_behind_it_arrives(
    application, api, ledger, outbox, caplog, bad, error
):
    token = (await api.with_new_token("submit", "audit")).token
    await emit(application, ledger, GRANT | {"id": "taken"}, bad, REVOKE)
    async with AsyncClient(api.url, token) as client:
        await Relay(outbox, client.ledger(ledger.name)).drain()
    assert await logged_types(ledger) == GRANT_THEN_REVOKE
    (kept,) = await outbox.set_aside_events()
    assert error in kept.error
    assert [record.getMessage() for record in caplog.records if record.levelname == "ERROR"] == [
        f"event {kept.number} is set aside: {kept.error}"
    ]


async def test_a_grant_that_is_sent_again_after_its_revoke_does_not_stay_in_force(
    application, ledger, relay, outbox
):
    grants = [granted("ann", "plan", user, "comment") for user in ("bob", "cy")]
    await emit(application, ledger, [*grants, REVOKE])
    await relay.drain()
    await ledger.ok("POST", "rights", {"right": "comment", "implies": ["read"]})
    assert await outbox.retry(None) == 2
    await relay.drain()
    await settled(ledger)
    assert [await ledger.allows(user, "read", "plan") for user in ("bob", "cy")] == [False, True]


async def test_a_refusal_is_delivered_with_a_warning(application, ledger, relay, outbox, caplog):
    await emit(application, ledger, revoked("ann", "gone", "bob"))
    await relay.drain()
    assert relay.counts == {"delivered": 1, "refused": 1, "set_aside": 0}
    assert "permission.revoked on 'gone' was logged as refused" in caplog.text


async def test_a_results_warnings_are_logged(application, ledger, relay, caplog):
    await emit(application, ledger, GRANT | {"occurred_at": "2999-01-01T00:00:00Z"})
    await relay.drain()
    assert (
        "permission.granted on 'plan': occurred_at 2999-01-01T00:00:00+00:00 lay in the future" in caplog.text
    )


async def test_a_request_that_a_proxy_finds_too_large_is_split(application, api, ledger, outbox):
    await emit(application, ledger, GRANT, REVOKE)
    async with flaky_proxy(api) as proxy, AsyncClient(proxy.url, api.token) as client:
        proxy.faults += [lambda request, forward: forward(), answer(413)]
        await Relay(outbox, client.ledger(ledger.name)).drain()
    assert await logged_types(ledger) == GRANT_THEN_REVOKE


@pytest.mark.parametrize(
    ("status", "error"), [(400, Invalid), (401, Unauthenticated), (403, Forbidden), (404, NotFound)]
)
async def test_a_fault_that_is_no_events_stops_the_relay_and_sets_nothing_aside(
    application, api, ledger, outbox, status, error
):
    await emit(application, ledger, GRANT)
    async with flaky_proxy(api) as proxy, AsyncClient(proxy.url, api.token) as client:
        proxy.faults += [lambda request, forward: forward(), answer(status)]
        with pytest.raises(error):
            await asyncio.wait_for(Relay(outbox, client.ledger(ledger.name)).run(), 60)
    assert [(each.waiting, each.set_aside) for each in await outbox.backlogs()] == [(1, 0)]


async def test_a_ledger_that_could_refuse_a_revoke_gets_nothing(application, api, client, outbox):
    enforcing = await api.new_ledger()
    await emit(application, enforcing, created("ann", "plan"))
    with pytest.raises(Conflict, match="--mode record"):
        await Relay(outbox, client.ledger(enforcing.name)).drain()
    assert await enforcing.size() == 1
