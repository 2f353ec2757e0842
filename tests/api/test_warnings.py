from datetime import UTC, datetime, timedelta

import pytest

from tests.support.api import created, event, granted, updated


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


@pytest.mark.parametrize(
    ("ahead", "expected"), [(timedelta(seconds=20), []), (timedelta(days=1), ["future_time"])]
)
async def test_a_time_beyond_a_clocks_skew_is_warned_of_every_time(docs, ahead, expected):
    sent = updated("ann", "doc", id="once", occurred_at=(datetime.now(UTC) + ahead).isoformat())
    assert [codes((await docs.submit(sent))[0]) for _ in range(2)] == [expected, expected]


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
