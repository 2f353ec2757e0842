import asyncio

import pytest

from tests.support.api import created


async def test_a_new_ledger_has_one_entry_and_the_defaults(api):
    ledger = await api.new_ledger()
    info = await ledger.get()
    assert (info["rules"], info["mode"], info["size"]) == ("standard", "enforce", 1)
    assert {"read", "manage", "share"} <= set(info["actions"])
    assert info["vkey"].partition("+")[0].endswith(f"/{ledger.name}")
    assert info in (await api.get("/v1/ledgers"))["ledgers"]


async def test_of_parallel_creations_one_wins(api):
    sent = [{"name": "contested", "mode": mode} for mode in ("enforce", "record") * 4]
    replies = await asyncio.gather(*(api.call("POST", "/v1/ledgers", body) for body in sent))
    assert sorted(reply.status for reply in replies) == [201] + [409] * 7
    winner = next(body for body, reply in zip(sent, replies, strict=True) if reply.status == 201)
    assert (await api.ledger("contested").get())["mode"] == winner["mode"]


@pytest.mark.parametrize(
    ("body", "status", "field"),
    [
        ({"name": "system"}, 409, "name"),
        ({"name": "Upper"}, 422, "name"),
        ({"name": "line\n"}, 422, "name"),
        ({"name": "x" * 64}, 422, "name"),
        ({"name": "x", "rules": "unix"}, 422, "rules"),
        ({"name": "x", "mode": "audit"}, 422, "mode"),
        ({"name": "x", "rights": {"read": []}}, 422, "rights"),
        ({"name": "x", "colour": "red"}, 422, "colour"),
    ],
)
async def test_a_ledger_that_cannot_be_is_refused(api, body, status, field):
    reply = await api.call("POST", "/v1/ledgers", body)
    assert reply.status == status
    assert reply.detail.startswith(field)
    assert (await api.ledger("x").call("GET", "")).status == 404


async def test_nobody_submits_to_the_system_ledger(api):
    assert (await api.ledger("system").call("POST", "events", created("system", "x"))).status == 403


@pytest.mark.parametrize("method", ["PUT", "PATCH", "DELETE"])
async def test_no_method_changes_a_ledger_or_its_entries(api, method):
    ledger = await api.new_ledger()
    for path in ("", "events", "events/0"):
        reply = await ledger.call(method, path, {})
        assert reply.status in (404, 405)
        assert reply.body["status"] == reply.status
    assert await ledger.size() == 1
