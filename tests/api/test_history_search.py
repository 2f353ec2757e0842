"""The history by event id, token and context, and without edits."""

import pytest

from ledger.service.queries import entry_filters, history
from tests.support.api import created, granted, updated

ODD = 'é "a=b" \\ \n%_'


@pytest.fixture(scope="module")
async def ledger(api):
    ledger = await api.new_ledger()
    issued = await api.ok("POST", "/v1/tokens", {"name": "portal", "scopes": ["submit"]})
    await ledger.apply(created("ann", "doc", id="first"), granted("ann", "doc", "user:bob", "write"))
    await ledger.using(issued["token"]).apply(
        updated("ann", "doc", context={"ip": "10.0.0.7", "why": ODD}),
        granted("ann", "doc", "user:cy", "read", context={"ip": "10.0.0.77", "type": "resource.updated"}),
    )
    await ledger.apply(updated("ann", "doc", note="10.0.0.7", context={"via": "portal"}))
    await (await ledger.with_new_token("submit", user="user:bob")).apply(updated("bob", "doc", id="first"))
    return ledger


async def positions(ledger, **query):
    return [item["position"] for item in await ledger.pages("events", "events", **query)]


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ({"event_id": "first"}, [1, 6]),
        ({"event_id": "first", "actor": "user:bob"}, [6]),
        ({"event_id": "first", "known_at": 5}, [1]),
        ({"event_id": "firs"}, []),
        ({"client": "portal"}, [3, 4]),
        ({"client": "portal", "edits": False}, [4]),
        ({"context": "ip"}, [3, 4]),
        ({"context": "10.0.0.7"}, [3]),
        ({"context": "ip=10.0.0.77"}, [4]),
        ({"context": "via=10.0.0.7"}, []),
        ({"context": ODD}, [3]),
        ({"context": f"why={ODD}"}, [3]),
        ({"edits": False}, [0, 1, 2, 4]),
        ({"edits": True, "resource": "doc", "actor": "user:ann"}, [3, 5]),
    ],
)
async def test_a_search_finds_the_same_in_either_order_and_in_any_windows(
    ledger, monkeypatch, query, expected
):
    assert await positions(ledger, **query) == expected
    monkeypatch.setattr(entry_filters, "WINDOW_ENTRIES", 2)
    monkeypatch.setattr(history, "SEARCH_SECONDS", 0)
    assert await positions(ledger, **query, order="desc", limit=1) == expected[::-1]


async def test_a_token_is_found_by_its_id(ledger):
    assert await positions(ledger, client=(await ledger.get("events/3"))["client_id"]) == [3, 4]


async def test_a_scan_stops_with_a_cursor_and_an_id_needs_none(ledger, monkeypatch):
    monkeypatch.setattr(entry_filters, "WINDOW_ENTRIES", 1)
    monkeypatch.setattr(history, "SEARCH_SECONDS", 0)
    page = await ledger.get("events", context="via")
    assert page["events"] == []
    assert page["next"] is not None
    page = await ledger.get("events", event_id="first")
    assert (len(page["events"]), page["next"]) == (2, None)


async def test_a_users_token_finds_nothing_that_it_may_not_see(ledger):
    stranger = await ledger.with_new_token("audit", user="user:dee")
    for query in ({"event_id": "first"}, {"client": "portal"}, {"context": "ip"}):
        assert await positions(stranger, **query) == []


@pytest.mark.parametrize("field", ["event_id", "client", "context"])
async def test_text_that_no_entry_can_hold_is_refused(ledger, field):
    reply = await ledger.call("GET", "events", **{field: "a\x00"})
    assert (reply.status, reply.detail) == (422, f"{field}: holds a NUL character")
