"""Every link of a route says who made it, and when."""

import pytest

from tests.support.routes import nested_route

EXPECTED = [
    ("member", "user:hal", "2019-03-01"),
    ("member", "user:gus", "2018-06-01"),
    ("allow", "user:ann", "2018-02-01"),
]
QUESTION = {"principal": "user:bob", "action": "read", "resource": "doc"}


@pytest.fixture(scope="module")
async def ledger(api):
    return await nested_route(api)


def made(steps):
    return [(step["rule"], step["actor"], step["effective_at"][:10]) for step in steps if "actor" in step]


async def test_an_explanation_and_a_holding_name_whoever_made_each_link(ledger):
    assert made((await ledger.get("check", explain=True, **QUESTION))["because"]) == EXPECTED
    [holding] = (await ledger.get("report/holdings", under="doc", principal="user:bob"))["holdings"]
    assert made(holding["because"]) == EXPECTED


async def test_a_token_that_cannot_read_an_entry_is_not_told_who_made_it(ledger):
    checker = await ledger.with_new_token("check")
    assert made((await checker.get("check", explain=True, **QUESTION))["because"]) == []
    bob = await ledger.with_new_token("audit", user="user:bob")
    assert made((await bob.get("check", explain=True, **QUESTION))["because"]) == EXPECTED[::2]
    assert [(await bob.call("GET", f"events/{position}")).status for position in (6, 5, 4)] == [200, 404, 200]
