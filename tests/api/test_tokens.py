import re

import pytest

from ledger.api.app import declared_routes
from tests.support.api import created, granted, updated

SCOPES_THAT_GIVE = {
    "submit": {"submit", "admin"},
    "check": {"check", "audit", "review", "admin"},
    "audit": {"audit", "review", "admin"},
    "review": {"review", "admin"},
    "admin": {"admin"},
}


def routes_of(ledger):
    for route in declared_routes():
        yield route, re.sub(r"\{.*?\}", "0", route.path.replace("{ledger}", ledger.name))


async def test_no_route_under_v1_is_open(api):
    ledger = await api.new_ledger()
    forged = api.token[:-1] + ("0" if api.token[-1] != "0" else "1")
    paths = [(route.method, path) for route, path in routes_of(ledger)] + [
        ("GET", "/v1/nothing"),
        ("PUT", "/v1/tokens"),
    ]
    for token in (None, forged, "é"):
        for method, path in paths:
            reply = await api.using(token).call(method, path)
            assert (reply.status, reply.headers["WWW-Authenticate"]) == (401, "Bearer"), path


@pytest.mark.parametrize("scope", SCOPES_THAT_GIVE)
async def test_every_route_refuses_a_token_without_its_scope(api, scope):
    ledger = await api.new_ledger()
    holder = await api.with_new_token(scope)
    for route, path in routes_of(ledger):
        reply = await holder.call(route.method, path, {}, no_such_parameter=1)
        assert (reply.status == 403) == (scope not in SCOPES_THAT_GIVE[route.scope]), path


async def test_only_an_admin_acts_as_system(api):
    ledger = await api.new_ledger()
    app = await ledger.with_new_token("submit")
    await app.apply(created("ann", "doc"))
    reply = await app.call(
        "POST", "events", [updated("ann", "doc"), granted("system", "doc", "eve", "manage")]
    )
    assert (reply.status, reply.detail[:15]) == (403, "events[1].actor")
    assert await ledger.size() == 2


async def test_a_token_with_a_ledger_reaches_that_ledger_alone(api):
    mine, other = await api.new_ledger(), await api.new_ledger()
    holder = await mine.with_new_token("admin", ledger=mine.name)
    await holder.apply(created("system", "doc"))
    assert [each["name"] for each in (await holder.get("/v1/ledgers"))["ledgers"]] == [mine.name]
    for name in (other.name, "system", "no-such-ledger"):
        assert (await holder.ledger(name).call("GET", "")).status == 403


@pytest.mark.parametrize("limit", [{"ledger": "fresh"}, {"user": "user:ann"}])
async def test_a_bound_admin_token_cannot_widen_itself(api, limit):
    holder = await api.with_new_token("admin", **limit)
    assert (await holder.call("POST", "/v1/tokens", {"name": "more", "scopes": ["admin"]})).status == 403
    assert (await holder.call("POST", "/v1/ledgers", {"name": "fresh"})).status == 403
    assert (await holder.call("GET", "/v1/tokens")).status == 403
    assert (await holder.call("DELETE", "/v1/tokens/0")).status == 403


async def test_a_revoked_token_stops_at_once_and_the_log_never_held_it(api):
    ledger = await api.new_ledger()
    issued = await api.ok("POST", "/v1/tokens", {"name": "billing", "scopes": ["submit"]})
    holder = ledger.using(issued["token"])
    await holder.apply(created("ann", "doc"))
    assert issued["id"] in [token["id"] for token in (await api.get("/v1/tokens"))["tokens"]]

    assert (await api.call("DELETE", f"/v1/tokens/{issued['id']}")).status == 204
    assert (await holder.call("POST", "events", updated("ann", "doc"))).status == 401
    assert (await api.call("DELETE", f"/v1/tokens/{issued['id']}")).status == 404

    logged = (await api.ledger("system").get("events", order="desc", limit=2))["events"]
    assert [item["type"] for item in logged] == ["token.revoked", "token.issued"]
    assert issued["token"].rpartition("_")[2] not in str(logged)
    assert (await ledger.get("events", after=0))["events"][0]["client"] == "billing"


async def test_an_expired_token_says_so(api):
    holder = await api.with_new_token("audit", expires_at="2020-01-01T00:00:00Z")
    reply = await holder.call("GET", "/v1/ledgers")
    assert (reply.status, reply.detail) == (
        401,
        "Authorization: the token expired at 2020-01-01T00:00:00+00:00",
    )


@pytest.mark.parametrize(
    "change",
    [
        {"scopes": []},
        {"scopes": ["root"]},
        {"name": ""},
        {"user": "ann"},
        {"ledger": "A"},
        {"expires_at": "soon"},
    ],
)
async def test_a_malformed_token_is_not_issued(api, change):
    reply = await api.call("POST", "/v1/tokens", {"name": "x", "scopes": ["check"]} | change)
    assert reply.status == 422
    assert reply.detail.startswith(*change)
