"""`serve` and its children, as real processes."""

import asyncio
import json
import os
import signal
import socket
import ssl
from pathlib import Path
from urllib.parse import urlsplit

import aiohttp
import pytest

from ledger.daemon.settings import Settings
from ledger.daemon.wiring import running_node
from ledger.model.errors import LedgerError
from ledger.store.embedded.supervisor import running_postgres
from tests.support.api import Api, created
from tests.support.certificates import write_certificate
from tests.support.metrics import scrape
from tests.support.processes import Process, Served, eventually, is_alive, run_command, served

pytestmark = pytest.mark.slow


def child(server, name):
    return next((pid for pid, line in server.children().items() if line.endswith(name)), None)


async def test_workers_share_a_port_are_restarted_and_end_with_their_parent(database, tmp_path):
    async with served(tmp_path / "node", "--workers", 2, database=database) as server:
        assert (server.data_dir / "url").read_text() == f"{server.url}\n"
        ledger = await server.api.new_ledger()
        os.kill(first := await eventually(lambda: child(server, "projector")), signal.SIGKILL)
        await eventually(lambda: child(server, "projector") not in (None, first))
        sent = 0

        async def both_have_appended():
            nonlocal sent
            event, sent = created("ann", f"r{sent}"), sent + 1
            await ledger.ok("POST", "events", event, headers={"Connection": "close"})
            metrics = await scrape(server.api)
            return all(metrics.total("appends_total", worker=worker) > 3 for worker in "01")

        async def all_are_counted():
            return (await scrape(server.api)).total("requests_total", method="POST", status="201") == sent + 1

        await eventually(both_have_appended)
        await eventually(all_are_counted)
        assert len(await ledger.pages("events", "events", limit=1000)) == sent + 1

        port = urlsplit(server.url).port
        second = await run_command("serve", "--data-dir", tmp_path / "other", "--port", port, "--workers", 2)
        assert (second.status, second.err) == (
            2,
            f"acl-ledger: port: {port} is in use on 127.0.0.1; pass another --port\n",
        )
        assert not (tmp_path / "other").exists()

        children, password = server.children(), urlsplit(database.service).password
        assert sum("ledger.daemon" in line for line in children.values()) == 2
        for pid, line in children.items():
            assert password not in line + Path(f"/proc/{pid}/environ").read_text()
        await server.stop(signal.SIGKILL)
        await eventually(lambda: not any(map(is_alive, children)))


async def test_sigterm_finishes_a_request_whose_body_is_on_its_way(database, tmp_path):
    async with served(tmp_path, "--no-projector", "--log-level", "debug", database=database) as server:
        ledger, body = await server.api.new_ledger(), json.dumps(created("ann", "doc")).encode()
        await server.api.call("DELETE", f"/v1/tokens/{server.token}", secret=server.token)
        reader, writer = await asyncio.open_connection(*(address := ("127.0.0.1", urlsplit(server.url).port)))
        head = (
            f"POST {ledger.base}/events HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {server.token}\r\n"
            f"Content-Type: application/json\r\nContent-Length: {len(body)}\r\n"
            "X-Request-Id: mine-1\r\nExpect: 100-continue\r\n\r\n"
        )
        writer.write(head.encode())
        assert b" 100 " in await reader.readuntil(b"\r\n\r\n")
        server.popen.terminate()

        def refuses_connections():
            with socket.socket() as probe:
                return probe.connect_ex(address) != 0

        await eventually(refuses_connections)
        writer.write(body)
        answer = await reader.read()
        writer.close()
        assert answer.startswith(b"HTTP/1.1 201")
        assert b"Connection: close" in answer
        assert await server.stop() == 0
        assert not (tmp_path / "url").exists()

        lines = [json.loads(line) for line in server.output.splitlines() if "is listening" not in line]
        (logged,) = [line for line in lines if line.get("request_id") == "mine-1"]
        assert (logged["message"], logged["status"]) == ("POST /v1/ledgers/{ledger}/events", 201)
        assert "DELETE /v1/tokens/{id}" in [line["message"] for line in lines]
        assert server.token not in server.output
        assert "[secret]" not in server.output


async def test_ctrl_c_during_the_first_start_leaves_a_directory_that_starts(tmp_path):
    async with Served(tmp_path) as server:
        await eventually((tmp_path / "postgres").exists)
        assert await server.stop(signal.SIGINT) == 0
        assert "Traceback" not in server.output
        await server.start().listening()
        for secret in ("signing.key", "admin.token"):
            assert (tmp_path / secret).stat().st_mode & 0o777 == 0o600
        children = server.children()
        assert await server.stop(signal.SIGINT) == 0
    assert running_postgres(tmp_path / "postgres") is None
    assert not any(map(is_alive, children))


async def test_a_projector_apart_needs_only_a_public_key(node_without_projector, tmp_path):
    node = node_without_projector
    ledger = await node.api.new_ledger()
    flags = ("--vkey", (await ledger.get())["vkey"], "--data-dir", tmp_path / "none")
    async with Process("project", *flags, env={"ACL_LEDGER_DATABASE": node.database.projector}) as projector:

        async def has_begun():
            return (await ledger.get("projections"))["projections"]

        await eventually(has_begun)
        assert [item["type"] for item in (await ledger.get("events"))["events"]] == ["ledger.created"]
        assert await projector.stop() == 0


async def test_a_lost_admin_token_is_recovered_with_the_key_and_the_log_says_so(node):
    directory = node.service.data_dir
    directory.admin_token.unlink()
    done = await run_command(
        "recover-token", "--data-dir", directory.path, "--database", node.database.service, "--json"
    )
    token = directory.admin_token.read_text().strip()
    assert token not in done.out + done.err
    assert directory.admin_token.stat().st_mode & 0o777 == 0o600
    last = (await node.api.using(token).ledger("system").get("events"))["events"][-1]
    assert (last["type"], last["token_id"]) == ("token.issued", json.loads(done.out)["id"])
    assert (last["name"], last["client"]) == ("recovered-admin", "acl-ledger")
    assert last["note"].startswith("recover-token")


async def test_history_comes_from_the_replica_and_checks_do_not_need_it(clusters, tmp_path):
    primary = await clusters.primary(fsync="off")
    standby = await clusters.standby(primary)
    settings = Settings(data_dir=str(tmp_path), database=primary.url, replica=standby.url)
    async with running_node(settings) as node, aiohttp.ClientSession() as session:
        ledger = await Api(session, node.url, (tmp_path / "admin.token").read_text().strip()).new_ledger()

        async def is_listed():
            return (await ledger.call("GET", "events")).status == 200

        await eventually(is_listed)
        position = await ledger.apply(created("ann", "doc"))
        assert (await ledger.get("events"))["events"][-1]["position"] == position
        await standby.stop()
        assert (await ledger.call("GET", "events")).status == 503
        assert await ledger.allows("ann", "read", "doc")


async def test_https_is_served_with_the_given_certificate(database, tmp_path):
    pem = write_certificate(tmp_path / "tls.pem")
    settings = Settings(data_dir=str(tmp_path), database=database.service, projector=False, tls=(pem, pem))
    connector = aiohttp.TCPConnector(ssl=ssl.create_default_context(cafile=pem))
    async with running_node(settings) as node, aiohttp.ClientSession(connector=connector) as session:
        assert node.url.startswith("https://")
        assert await Api(session, node.url, None).get("/readyz") == {"status": "ok"}
        with pytest.raises(aiohttp.ClientError):
            await session.get(node.url.replace("https", "http"))


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"tls": (__file__, __file__)}, "tls-cert: expected a PEM certificate"),
        ({"tls": (f"{__file__}.none",) * 2}, "tls-cert: it or --tls-key cannot be read"),
        ({"witnesses": ("nonsense",)}, "witness: expected VKEY@URL"),
        ({"host": "a..b"}, "host: 'a..b' is not an address"),
        ({"data_dir": __file__}, "data-dir: cannot write in"),
    ],
)
async def test_a_wrong_setting_is_refused_before_anything_is_made(tmp_path, setting, message):
    with pytest.raises(LedgerError, match=message):
        await running_node(Settings(**{"data_dir": str(tmp_path / "node")} | setting)).__aenter__()
    assert not (tmp_path / "node").exists()


async def test_half_of_the_oidc_flags_are_refused(tmp_path):
    done = await run_command("serve", "--data-dir", tmp_path, "--port", 0, "--oidc-issuer", "issuer")
    assert (done.status, done.err.split(";")[0]) == (2, "acl-ledger: oidc-audience: is missing")
