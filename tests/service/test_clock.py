import sys
import time
from datetime import UTC, datetime, timedelta

import pytest

from ledger.service import expiring
from ledger.store import clock
from tests.support.api import created, granted, updated
from tests.support.clocks import clock_off_by
from tests.support.metrics import scrape
from tests.support.processes import eventually

YEAR = 365 * 86_400


@pytest.mark.parametrize(("seconds", "relation"), [(YEAR, "ahead of"), (-YEAR, "behind")])
async def test_a_node_with_a_wrong_clock_appends_nothing_and_says_why_until_it_is_right(
    node_without_projector, monkeypatch, seconds, relation
):
    api = node_without_projector.api
    ledger = await api.new_ledger()
    await ledger.apply(created("ann", "doc"))
    with monkeypatch.context() as patch:
        patch.setattr(clock, "datetime", clock_off_by(seconds))
        for reply in (
            await ledger.call("POST", "events", created("ann", "other")),
            await api.call("POST", "/v1/ledgers", {"name": "other"}),
            await api.using(None).call("GET", "/readyz"),
        ):
            assert (reply.status, f"s {relation} the database's" in reply.detail) == (503, True)
        assert (await scrape(api)).total("clock_skew_seconds") == pytest.approx(seconds, abs=60)
        assert await ledger.allows("ann", "read", "doc")
    assert await ledger.apply(created("ann", "other")) == 2
    assert (await api.call("GET", "/readyz")).status == 200


@pytest.mark.parametrize(("asked", "told", "answered"), [(600, 599, 0), (600, 1, 0), (601, 600.5, 600)])
def test_a_slow_query_or_a_long_pause_after_it_is_no_skew(asked, told, answered):
    """Each figure is in seconds before now."""
    asked_at = time.monotonic() - asked
    told = datetime.now(UTC) - timedelta(seconds=told)
    assert clock.DatabaseClock(told, asked_at, time.monotonic() - answered).skew_seconds() == 0


@pytest.fixture
def step_back(monkeypatch):
    """`step_back(seconds)` sets the wall clock back for the service. No end is logged unasked."""
    monkeypatch.setattr(expiring, "_is_due", lambda ledger: False)

    def step(seconds):
        for name, module in list(sys.modules.items()):
            is_service = name.startswith(("ledger.service", "ledger.store"))
            if is_service and vars(module).get("datetime") is datetime:
                monkeypatch.setattr(module, "datetime", clock_off_by(-seconds))

    return step


async def expired(api):
    """A ledger in which bob's right has expired since the last entry, and a token that has expired too."""
    ledger = await api.new_ledger()
    await ledger.apply(created("ann", "doc"))
    while True:
        now = datetime.now(UTC)
        deadline = now + timedelta(seconds=0.1)
        times = {"occurred_at": now.isoformat(), "expires_at": deadline.isoformat()}
        position = await ledger.apply(granted("ann", "doc", "bob", "write", **times))
        if await ledger.size() == position + 1:  # Or the commit was so slow that it brought the end along.
            break
    holder = await ledger.with_new_token("check", expires_at=deadline.isoformat())
    await eventually(lambda: datetime.now(UTC) > deadline + timedelta(seconds=0.02))
    return ledger, holder


@pytest.mark.parametrize("consistency", ["fresh", "cached"])
@pytest.mark.parametrize(("seconds", "status"), [(30, 200), (YEAR, 503)])
async def test_a_node_that_is_behind_allows_no_expired_grant_and_takes_no_expired_token(
    api, step_back, consistency, seconds, status
):
    ledger, holder = await expired(api)
    step_back(seconds)
    asked = {"principal": "user:bob", "action": "read", "resource": "doc", "consistency": consistency}
    reply = await ledger.call("GET", "check", **asked)
    assert (reply.status, reply.body.get("allowed", False)) == (status, False)
    assert (await holder.call("GET", "check", **asked)).status == 401


async def test_a_node_that_is_behind_judges_no_event_by_an_expired_grant(api, step_back):
    ledger, _ = await expired(api)
    step_back(30)
    assert (await ledger.submit(updated("bob", "doc")))[0]["outcome"] == "refused"


@pytest.fixture
def tell(monkeypatch):
    """`tell(ahead, took)` is an answer of a database that was so far ahead as the query began."""
    monkeypatch.setattr(clock, "_offset", clock._offset)
    monkeypatch.setattr(clock, "_reached", clock._reached)

    def tell(ahead, took=0):
        asked_at = time.monotonic() - took
        clock.follow(time.time() - took + ahead, asked_at)

    return tell


def seconds_ahead():
    return pytest.approx(clock.now().timestamp() - time.time(), abs=5)


def test_the_clock_follows_the_databases_steps_but_not_its_slow_answers(tell):
    tell(YEAR)
    assert seconds_ahead() == YEAR
    tell(YEAR, took=600)
    assert seconds_ahead() == YEAR
    tell(-YEAR)
    assert seconds_ahead() == 0
    assert clock.latest() <= time.time() + 5


def test_no_token_comes_back_when_both_clocks_step_back(tell, monkeypatch):
    expired_at = time.time()
    tell(0)
    monkeypatch.setattr(clock, "datetime", clock_off_by(-3600))
    tell(-3600)
    assert seconds_ahead() == -3600
    assert clock.latest() >= expired_at
