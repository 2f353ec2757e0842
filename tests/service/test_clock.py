import time
from datetime import UTC, datetime, timedelta

import pytest

from ledger.service import clock
from tests.support.api import created
from tests.support.clocks import clock_off_by
from tests.support.metrics import scrape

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
