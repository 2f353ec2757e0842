"""Clients that are slow, large or broken. They are refused, and nobody else notices."""

import asyncio
import gzip
import json
import resource
import socket
from contextlib import AsyncExitStack, suppress
from urllib.parse import urlsplit

import aiohttp
import pytest

from ledger.api.app import create_app
from ledger.api.http import bodies, connection, server
from tests.support.api import created
from tests.support.metrics import scrape
from tests.support.processes import eventually, served
from tests.support.sockets import answer, dialled, post

HEALTH = b"GET /healthz HTTP/1.1\r\nHost: x\r\n"


@pytest.mark.parametrize(
    ("sent", "status"),
    [
        (b"\x16\x03\x01\x02\x00\x01\x00\x01\xfc\x03\x03\r\n\r\n", 400),
        (b"GET /\xff\x00 HTTP/1.1\r\n\r\n", 400),
        (b"GET http://[ HTTP/1.1\r\nHost: x\r\n\r\n", 400),
        (b"GET http://x:y/ HTTP/1.1\r\nHost: x\r\n\r\n", 400),
        (b"GET / HTTP/9.9\r\n\r\n", 400),
        (HEALTH + b"Authorization: Bearer hunter2\x00\r\n\r\n", 400),
        (HEALTH + b"Authorization Bearer hunter2\r\n\r\n", 400),
        (HEALTH + b"Content-Length: -1\r\n\r\n", 400),
        (HEALTH + b"Content-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n", 400),
        (HEALTH + b"Transfer-Encoding: chunked\r\n\r\nhunter2\r\n", 400),
        (HEALTH + b"Content-Encoding: br\r\nContent-Length: 1\r\n\r\nx", 400),
        (HEALTH + b"A: b\r\n" * 100 + b"\r\n", 400),
        (HEALTH + b"Authorization: " + b"hunter2" * 3000 + b"\r\n\r\n", 431),
        (b"GET /" + b"x" * 40_000 + b" HTTP/1.1\r\n\r\n", 431),
        (HEALTH + (b"A: " + b"x" * 10_000 + b"\r\n") * 7, 431),
    ],
    ids=lambda value: repr(value)[-40:],
)
async def test_malformed_http_gets_a_problem_document_and_logs_nothing(api, caplog, sent, status):
    async with dialled(api.url, sent) as (reader, _):
        got, document = await asyncio.wait_for(answer(reader), 30)
    assert (got, document["status"]) == (status, status)
    assert "hunter2" not in document["detail"]
    assert not [each for each in caplog.records if each.name.startswith(("aiohttp", "asyncio", "ledger.api"))]


@pytest.mark.parametrize(
    ("header", "body"),
    [("Transfer-Encoding: chunked", b"zz\r\n"), ("Content-Encoding: gzip\r\nContent-Length: 4", b"junk")],
)
async def test_a_body_that_breaks_on_its_way_is_refused_and_logs_nothing(api, caplog, header, body):
    ledger = await api.new_ledger()
    async with dialled(api.url, post(ledger, header, "Expect: 100-continue")) as (reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(body)
        assert (await asyncio.wait_for(answer(reader), 30))[0] == 400
        await reader.read()
    assert not [each for each in caplog.records if each.name.startswith(("aiohttp", "asyncio", "ledger.api"))]


async def test_slow_headers_are_cut_off_also_after_a_first_request(api, monkeypatch):
    monkeypatch.setattr(connection, "HEAD_SECONDS", 0.1)
    async with dialled(api.url, HEALTH + b"\r\n") as (reader, writer):
        assert (await answer(reader))[0] == 200
        writer.write(HEALTH)
        status, document = await answer(reader)
        assert (status, document["detail"]) == (408, "headers: did not arrive within 0.1 seconds")
        assert await reader.read() == b""


async def test_an_idle_connection_is_closed(api, monkeypatch):
    monkeypatch.setattr(connection, "IDLE_SECONDS", 0.1)
    async with dialled(api.url) as (reader, _):
        assert await reader.read() == b""


async def test_a_slow_body_is_cut_off(api, monkeypatch):
    ledger = await api.new_ledger()
    monkeypatch.setattr(bodies, "BODY_TIMEOUT_SECONDS", 0.1)
    async with dialled(api.url, post(ledger, "Content-Length: 100") + b"{") as (reader, _):
        assert (await answer(reader))[0] == 408


async def test_a_client_that_reads_nothing_is_cut_off(node, monkeypatch):
    monkeypatch.setattr(server, "UNREAD_SECONDS", 1)
    async with server.listening(create_app(node.service), "127.0.0.1", 0) as url:
        with socket.socket() as client:
            client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
            client.connect(("127.0.0.1", urlsplit(url).port))
            client.sendall(b"GET /openapi.json HTTP/1.1\r\nHost: x\r\n\r\n")

            async def is_reset():
                await asyncio.sleep(0.5)  # Each packet from the client restarts the kernel's timer.
                with suppress(ConnectionError):
                    return not client.send(b"\r\n")
                return True

            monkeypatch.setattr(connection, "HEAD_SECONDS", 600)
            await eventually(is_reset, 40)


async def test_at_the_limit_of_connections_the_oldest_idle_one_makes_room(node, monkeypatch):
    monkeypatch.setattr(connection, "MAX_CONNECTIONS", 2)
    ledger, body = await node.api.new_ledger(), json.dumps(created("ann", "doc")).encode()
    busy = post(ledger, f"Content-Length: {len(body)}", "Expect: 100-continue")
    async with (
        server.listening(create_app(node.service), "127.0.0.1", 0) as url,
        dialled(url, busy) as (working, writer),
    ):
        await working.readuntil(b"\r\n\r\n")
        async with dialled(url) as (idle, _), dialled(url, HEALTH + b"\r\n") as (newest, _):
            assert (await answer(newest))[0] == 200
            assert await idle.read() == b""
        writer.write(body)
        assert (await answer(working))[0] == 201


async def test_large_bodies_share_a_budget_that_small_ones_do_not_need(api, monkeypatch):
    monkeypatch.setattr(bodies, "MAX_HELD_BYTES", 100_000)
    ledger, large = await api.new_ledger(), b" " * 50_000 + b"[]"

    async def holds(size):
        return (await scrape(api)).total("held_body_bytes") == size

    async with dialled(api.url, post(ledger, "Content-Length: 200000") + b" " * 99_999):
        await eventually(lambda: holds(99_999))
        reply = await ledger.call("POST", "events", large)
        assert (reply.status, reply.headers["Retry-After"]) == (429, "1")
        await ledger.apply(created("ann", "doc"))
    await eventually(lambda: holds(0))
    assert (await ledger.call("POST", "events", large)).status == 200
    await eventually(lambda: holds(0))


@pytest.mark.slow
async def test_a_node_under_a_memory_cap_outlives_a_flood_of_what_is_past_its_limits(database, tmp_path):
    """The requests add up to over 3 GB, and the cap is 512 MiB."""
    async with served(tmp_path, "--no-projector", database=database) as node, AsyncExitStack() as stack:
        resource.prlimit(node.popen.pid, resource.RLIMIT_DATA, (512 << 20, 512 << 20))
        ledger = await node.api.new_ledger()
        bomb = gzip.compress(b" " * (64 << 20), 1)
        largest = b" " * (bodies.MAX_BODY_BYTES - 1)
        crowded = b"[" + b"{}," * (bodies.MAX_BODY_BYTES // 3 - 2) + b"{}]"

        async def status_of(body, **headers):
            with suppress(aiohttp.ClientError):
                return (await ledger.call("POST", "events", body, headers=headers)).status

        for _ in range(500):
            await stack.enter_async_context(dialled(node.url, HEALTH + b"A: " + b"x" * 16_000))
        statuses = await asyncio.gather(
            *(status_of(bomb, **{"Content-Encoding": "gzip"}) for _ in range(40)),
            *(status_of(largest) for _ in range(40)),
        )
        assert set(statuses) <= {413, 422, 429}
        assert 429 in statuses
        assert await status_of(bomb, **{"Content-Encoding": "gzip"}) == 413
        assert await status_of(crowded) in (413, 422)
        assert await ledger.apply(created("ann", "doc")) == 1
        assert "Traceback" not in node.output
