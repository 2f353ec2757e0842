"""An erasure on `serve` with its own PostgreSQL, whose heap and WAL lie in the data directory."""

import asyncio
import json
import subprocess

import pytest

from ledger.cli.database import reach_database
from ledger.service.datadir import DataDir
from ledger.store.embedded.binaries import installed_binaries
from tests.support.api import created, granted
from tests.support.names import erase, names_of, set_names
from tests.support.postgres import execute
from tests.support.processes import run_command, served


def holding(folder, traces):
    """The files that hold any of these bytes."""
    found = []
    for path in folder.rglob("*"):
        try:
            content = path.read_bytes() if path.is_file() else b""
        except FileNotFoundError:
            continue
        found += [path] * any(trace in content for trace in traces)
    return found


@pytest.mark.slow
async def test_no_file_keeps_a_trace_of_an_erased_name_or_of_its_key_and_every_proof_holds(tmp_path):
    data_dir = DataDir(tmp_path / "data")
    async with served(data_dir.path) as server:
        ledger = await server.api.new_ledger()
        vkey = (await ledger.get())["vkey"]
        flags = "--url", ledger.url, "--token", ledger.token
        await set_names(ledger, "user:u1", "Ann Stays")
        await set_names(ledger, "user:u2", "Quillon Former")
        await set_names(ledger, "user:u2", "Quillon Xanthe", "qx@example.com")
        events = [created("u1", "r"), granted("u1", "r", "u2", "read")]
        (tmp_path / "receipts").write_text(
            json.dumps(await ledger.ok("POST", "events", events, receipt=True))
        )
        key = (data_dir.name_keys / ledger.name).read_text().split()[1]
        salt = (await ledger.get("names/backup"))["names"][1]["salt"]
        traces = [
            b"Quillon",
            b"Quillon".hex().encode(),
            b"qx@",
            salt.encode(),
            key.encode(),
            bytes.fromhex(key),
        ]

        async with reach_database(data_dir, None) as urls:
            await execute(urls.admin, "ANALYZE names.keys, names.sealed")
        await server.restart()  # It writes every page to disk.
        assert len(holding(data_dir.path, traces)) == 2  # The key, in its file and in its table.
        await erase(ledger, "user:u2")

        async with reach_database(data_dir, None) as urls:  # A restart may move the socket.
            dump = [installed_binaries().directory / "pg_dump", "--file", tmp_path / "dump.sql", urls.admin]
            await asyncio.to_thread(subprocess.run, dump, check=True)
        assert b"names.sealed" in (tmp_path / "dump.sql").read_bytes()
        assert (await run_command("mirror", ledger.name, tmp_path / "mirror", *flags)).status == 0
        assert holding(tmp_path, traces) == []
        for copy in ("mirror", "receipts"):
            assert (await run_command("verify", tmp_path / copy, "--vkey", vkey)).status == 0
        verified = await run_command("verify", "--ledger", ledger.name, *flags)
        assert (verified.status, "names" in verified.out) == (0, False)
        assert await names_of(ledger) == {"user:u1": ["Ann Stays"]}
        assert await ledger.allows("u2", "read", "r")
    assert holding(tmp_path, traces) == []
