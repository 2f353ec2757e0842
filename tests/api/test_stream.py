import asyncio
import json
from contextlib import asynccontextmanager
from datetime import UTC, datetime, timedelta

import aiohttp
import pytest

from ledger.service.queries import history
from tests.support.api import created, granted, revoked, updated
from tests.support.nodes import running_node


@asynccontextmanager
async def streaming(ledger, last_event_id=None, **query):
    headers = {"Authorization": f"Bearer {ledger.token}"}
    if last_event_id is not None:
        headers["Last-Event-ID"] = str(last_event_id)
    url = f"{ledger.url}{ledger.base}/events/stream"
    async with asyncio.timeout(30), ledger.session.get(url, headers=headers, params=query) as response:
        assert (response.status, response.content_type) == (200, "text/event-stream")
        yield response.content


async def take(stream, count):
    items = []
    for _ in range(count):
        id, data = (await stream.readuntil(b"\n\n")).decode().split("\n")[:2]
        items.append(json.loads(data.removeprefix("data: ")))
        assert id == f"id: {items[-1]['position']}"
    return items


async def test_the_stream_resumes_with_no_gap_and_no_repeat(api):
    ledger = await api.new_ledger()
    await ledger.apply(created("ann", "doc", note="two\n\nlines"), *[updated("ann", "doc")] * 148)

    async def write():
        for _ in range(25):
            await ledger.apply(*[updated("ann", "doc")] * 6)

    writing, items = asyncio.create_task(write()), []
    for count in (120, 1, 60, 119):
        async with streaming(ledger, items[-1]["position"] if items else None) as stream:
            items += await take(stream, count)
    await writing
    assert items == await ledger.pages("events", "events")


async def test_the_stream_takes_the_lists_filters_and_the_header_overrides_after(api):
    ledger = await api.new_ledger()
    await ledger.apply(created("ann", "a"), created("ann", "b"), updated("ann", "a"))
    async with streaming(ledger, 1, resource="a", after=0) as stream:
        await ledger.apply(updated("ann", "b"), updated("ann", "a"))
        assert [item["position"] for item in await take(stream, 2)] == [3, 5]


async def test_a_bound_tokens_stream_follows_what_it_may_read_now(api):
    ledger = await api.new_ledger()
    await ledger.apply(created("ann", "doc"), created("ann", "secret"), granted("ann", "doc", "bob", "read"))
    async with streaming(await ledger.with_new_token("audit", user="user:bob")) as stream:
        assert [item["position"] for item in await take(stream, 2)] == [1, 3]
        await ledger.apply(revoked("ann", "doc", "bob"), updated("ann", "doc"), created("bob", "own"))
        assert [item["position"] for item in await take(stream, 2)] == [4, 6]


async def test_the_stream_ends_when_its_token_is_revoked(api):
    ledger = await api.new_ledger()
    token = await api.ok("POST", "/v1/tokens", {"name": "reader", "scopes": ["audit"]})
    async with streaming(ledger.using(token["token"])) as stream:
        await take(stream, 1)
        await api.ok("DELETE", f"/v1/tokens/{token['id']}")
        await ledger.apply(created("ann", "doc"))
        assert await stream.read() == b""


async def test_the_stream_ends_when_its_token_expires(api):
    ledger = await api.new_ledger()
    soon = (datetime.now(UTC) + timedelta(seconds=1.5)).isoformat()
    async with streaming(await ledger.with_new_token("audit", expires_at=soon), 0) as stream:
        assert await stream.read() == b""


async def test_nothing_is_read_ahead_for_a_slow_reader_and_it_is_cut_off_at_shutdown(
    database, tmp_path, monkeypatch
):
    pages, follow = [], history.follow

    async def counting(*arguments):
        async for items in follow(*arguments):
            pages.append(len(items))
            yield items

    monkeypatch.setattr(history, "follow", counting)
    monkeypatch.setattr(history, "STREAMED_ITEMS", 10)
    async with running_node(database, tmp_path) as node:
        ledger = await node.api.new_ledger()
        await ledger.apply(created("ann", "doc"))
        for _ in range(3):
            await ledger.apply(*[updated("ann", "doc", note="x" * 60_000)] * 200)
        await ledger.get("events", limit=1)
        async with streaming(ledger) as slow, streaming(ledger, 601) as idle:
            await asyncio.sleep(0.7)
            assert 0 < sum(pages) < 400
            node.service.stopping.set()
            assert await idle.read() == b""
            await asyncio.sleep(0.3)
            with pytest.raises(aiohttp.ClientPayloadError):
                await slow.read()
