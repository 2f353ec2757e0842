"""No parameter and no cursor gets a 500, on any declared route."""

import base64
import json
import random
from dataclasses import replace

import msgspec
import pytest

from ledger.api.app import declared_routes
from tests.support.api import added, created, deleted, granted, revoked, updated
from tests.support.asking import draw
from tests.support.feeds import day, settled
from tests.support.histories import GROUPS
from tests.support.names import set_names

TIMES = [
    "0001-01-01T00:00:00Z",
    "0001-01-01T00:00:00+23:59",
    "9999-12-31T23:59:59.999999Z",
    "9999-12-31T23:59:59-23:59",
]
NUMBERS = [-1, 0, 2**31, 2**63 - 1, 2**63, -(2**64)]
TEXTS = ["", "\x00", "é" * 1100]
READING = [route for route in declared_routes() if route.scope in ("check", "audit")]
PAGED = [
    route
    for route in READING
    if {"cursor", "limit"} <= {*route.query.__struct_fields__} or "/search/" in route.path
]


@pytest.fixture(scope="module")
async def askers(api):
    """An admin and bob, on a ledger with a disturbed stretch, in which every list has a second page."""
    ledger = await api.new_ledger(mode="record")
    sent = [created("system", "top"), granted("system", "top", "everyone", "write")]
    for id in ("a", "b", "c"):
        sent += created("system", id, parent="top"), granted("cy", id, "bob", "read")
        sent += revoked("system", "top", "everyone"), granted("system", "top", "everyone", "write")
    sent += created("bob", "gone"), deleted("bob", "gone"), updated("bob", "top")
    sent += [added("system", group, member) for group in GROUPS for member in ("bob", "cy")]
    sent += created("bob", "one"), created("bob", "two")
    sent = [each | {"occurred_at": day(number)} for number, each in enumerate(sent)]
    await ledger.submit(*sent[:4], *sent[6:], *sent[4:6])
    await settled(ledger)
    for user in ("user:bob", "user:cy"):
        await set_names(ledger, user, "Someone")
    for name in ("First", "Second"):
        await ledger.ok("POST", "reviews", {"name": name, "reviewers": ["user:bob"]})
    return ledger, await ledger.with_new_token("audit", user="user:bob")


def plain_question(route):
    asked = draw(route, random.Random(0), "user:bob", ["top"], ["read"], 1, times=False)
    required = [each.encode_name for each in msgspec.structs.fields(route.query) if each.required]
    return replace(asked, query={name: asked.values[name] for name in required})


def bad_values(name, value):
    if name in ("at", "from", "to"):
        return [*TIMES, *NUMBERS, "\x00"]
    if name in ("since", "until"):
        return TIMES
    return ["\x00"] if isinstance(value, bool) else NUMBERS if isinstance(value, int) else TEXTS


def forgeries(value):
    """The value with one of its leaves replaced, in every way."""
    if isinstance(value, list):
        for index, each in enumerate(value):
            yield from ([*value[:index], forged, *value[index + 1 :]] for forged in forgeries(each))
    else:
        yield from NUMBERS if isinstance(value, int) else [*TIMES, day(4.5), "\x00", "\ud800"]


@pytest.mark.parametrize("route", READING, ids=lambda route: route.operation_id)
async def test_no_parameter_gets_a_server_error(askers, route):
    asked = plain_question(route)
    for name in set(route.query.__struct_encode_fields__) - {"consistency"}:
        for number, value in enumerate(bad_values(name, asked.values[name])):
            reply = await asked.with_query(**{name: value}).put_to(askers[number % 2])
            assert reply.status < 500, (name, value, reply.body)
    for name in ("position", "path", "review"):
        for value in (*NUMBERS, "%00", "0/x999/" * 9) if f"{{{name}" in route.path else ():
            reply = await replace(asked, values=asked.values | {name: value}).put_to(askers[0])
            assert reply.status < 500, (name, value, reply.body)


@pytest.mark.parametrize("route", PAGED, ids=lambda route: route.operation_id)
async def test_no_forged_cursor_gets_a_server_error(askers, route):
    asked = plain_question(route)
    if route.operation_id == "preview_events":
        asked = replace(asked, body={"events": [revoked("system", "top", "everyone")], "action": "read"})

    async def page(cursor):
        if "/search/" not in route.path:
            return await asked.with_query(limit=1, cursor=cursor).put_to(askers[0])
        paging = {"limit": 1} if cursor is None else {"token": f"1.{cursor}"}
        return await replace(asked, body=asked.body | {"page": paging}).put_to(askers[0])

    first = (await page(None)).body
    cursor = first["page"]["next_token"][2:] if "page" in first else first.get("diff", first)["next"]
    checksum, *rest = json.loads(base64.urlsafe_b64decode(cursor + "=="))
    for forged in forgeries(rest):
        reply = await page(base64.urlsafe_b64encode(json.dumps([checksum, *forged]).encode()).decode())
        assert reply.status < 500, (forged, reply.body)
