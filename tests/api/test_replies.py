"""A `Reply` is written by hand, and a known path skips the router. No client can tell."""

import json
from email.utils import parsedate_to_datetime

import pytest

from ledger.api.http import route_cache
from tests.support.api import created, updated
from tests.support.sockets import answer, dialled, post

CHECK = "check?principal=user:ann&action=read&resource=doc"


@pytest.fixture
async def ledger(api):
    """One whose paths are known already."""
    ledger = await api.new_ledger()
    await ledger.apply(created("ann", "doc"))
    assert await ledger.allows("ann", "read", "doc")
    return ledger


def check(ledger, version, *headers):
    lines = [f"GET {ledger.base}/{CHECK} HTTP/{version}", "Host: x", f"Authorization: Bearer {ledger.token}"]
    return "\r\n".join([*lines, *headers, "", ""]).encode()


async def test_a_reply_has_the_headers_of_any_other_answer(ledger):
    by_aiohttp, by_hand = await ledger.call("GET", "/healthz"), await ledger.call("GET", CHECK)
    assert set(by_hand.headers) == set(by_aiohttp.headers) - {"Server"}
    for name in ("Content-Type", "Cache-Control", "X-Content-Type-Options"):
        assert by_hand.headers[name] == by_aiohttp.headers[name]
    first, second = (parsedate_to_datetime(each.headers["Date"]) for each in (by_aiohttp, by_hand))
    assert first <= second


@pytest.mark.parametrize(
    ("version", "asked", "told", "stays_open"),
    [
        ("1.1", None, None, True),
        ("1.1", "close", "close", False),
        ("1.0", None, None, False),
        ("1.0", "keep-alive", "keep-alive", True),
    ],
)
async def test_a_connection_stays_open_as_its_client_asks(ledger, version, asked, told, stays_open):
    request = check(ledger, version, *([f"Connection: {asked}"] if asked else []))
    async with dialled(ledger.url, request) as (reader, writer):
        first, *lines = (await reader.readuntil(b"\r\n\r\n")).decode().split("\r\n")[:-2]
        headers = dict(line.split(": ", 1) for line in lines)
        assert (first, headers.get("Connection")) == (f"HTTP/{version} 200 OK", told)
        assert json.loads(await reader.readexactly(int(headers["Content-Length"])))["allowed"]
        if stays_open:
            writer.write(request)
            assert (await answer(reader))[0] == 200
        else:
            assert await reader.read() == b""


async def test_pipelined_requests_are_answered_in_order_whatever_their_size(ledger):
    sizes = [1, 1, 3000, 1, *[1] * 40, 3000, 2]
    bodies = [json.dumps([updated("ann", "doc")] * size).encode() for size in sizes]
    sent = b"".join(post(ledger, f"Content-Length: {len(body)}") + body for body in bodies)
    async with dialled(ledger.url, sent) as (reader, _):
        results = [(await answer(reader))[1]["results"] for _ in sizes]
    assert [len(each) for each in results] == sizes
    assert [result["position"] for each in results for result in each] == list(range(2, 2 + sum(sizes)))


async def test_percent_signs_in_a_reply_stay_text(ledger):
    await ledger.apply(created("ann", "%b%d%s"))
    assert (await ledger.get("acl", resource="%b%d%s"))["resource"] == "%b%d%s"
    subject, doc = {"type": "user", "id": "ann"}, {"type": "folder", "id": "doc"}
    asked = {"subject": subject, "action": {"name": "read"}, "resource": doc}
    reply = await ledger.call("POST", "access/v1/evaluation", asked, headers={"X-Request-ID": "%b%d"})
    assert (reply.body["decision"], reply.headers["X-Request-ID"]) == (True, "%b%d")


async def test_a_known_path_is_authorised_like_any_other(api, ledger):
    other = await api.new_ledger()
    submitter = await ledger.with_new_token("submit")
    outsider = await ledger.with_new_token("check", ledger=other.name)
    statuses = [(await each.call("GET", CHECK)).status for each in (ledger.using(None), submitter, outsider)]
    assert statuses == [401, 403, 403]
    assert (await ledger.call("POST", CHECK)).status == 405
    assert not await other.allows("ann", "read", "doc")


async def test_a_known_path_still_says_continue(ledger):
    body = json.dumps(updated("ann", "doc")).encode()
    head = post(ledger, f"Content-Length: {len(body)}", "Expect: 100-continue")
    async with dialled(ledger.url, head) as (reader, writer):
        assert await reader.readuntil(b"\r\n\r\n") == b"HTTP/1.1 100 Continue\r\n\r\n"
        writer.write(body)
        assert await answer(reader) == (201, {"position": 2, "outcome": "applied"})


async def test_more_paths_than_are_remembered_all_lead_to_their_own_ledger(api, monkeypatch):
    monkeypatch.setattr(route_cache, "MAX_PATHS", 2)
    ledgers = [await api.new_ledger() for _ in range(3)]
    assert [(await each.get())["name"] for each in ledgers * 3] == [each.name for each in ledgers * 3]
