import asyncio
import itertools
import json
import signal
from contextlib import AsyncExitStack, suppress

import aiohttp
import pytest

from ledger.proofs.checkpoint import open_checkpoint, sign_checkpoint
from ledger.proofs.keys import ledger_key
from ledger.proofs.note import Verifier
from ledger.service.datadir import DataDir, read_signing_key
from ledger.store import log
from tests.support.api import created
from tests.support.postgres import connected
from tests.support.processes import Process, eventually, run_command, served
from tests.support.rotating import copy_secrets


async def succeeds(*arguments):
    result = await run_command(*arguments)
    assert result.status == 0, result
    return result.out


@pytest.mark.slow
async def test_two_rotations_under_writes_and_a_kill_leave_all_to_the_first_vkey(
    database, databases, tmp_path
):
    acknowledged, numbers, stopping = {}, itertools.count(), asyncio.Event()

    async def write(node):
        while not stopping.is_set():
            name = f"r{next(numbers)}"
            with suppress(aiohttp.ClientError):  # The node has been killed.
                reply = await node.api.ledger("docs").call(
                    "POST", "events", created("ann", name), receipt=True
                )
                assert reply.status == 201, reply
                acknowledged[name] = node, reply.body
            await asyncio.sleep(0.02)

    async def both_write():
        before = len(acknowledged)
        await eventually(lambda: len({node for node, _ in list(acknowledged.values())[before:]}) == 2)

    def vkey(name):
        return ledger_key(first, name).verifier.vkey

    def rotate_on(node):
        return "rotate-key", "--data-dir", node.data_dir, "--database", database.service

    async with AsyncExitStack() as stack:
        one = await stack.enter_async_context(served(tmp_path / "one", database=database))
        first = read_signing_key(DataDir(one.data_dir))
        two = await stack.enter_async_context(
            served(copy_secrets(one.data_dir, tmp_path / "two"), "--no-projector", database=database)
        )
        for name in ("docs", "idle"):
            await one.api.new_ledger(name)
        remote = "--url", one.url, "--token", one.token
        mirror = "mirror", "--all", tmp_path / "mirrors", "--vkey", vkey("docs"), *remote

        async with asyncio.TaskGroup() as tasks:
            for node in (one, two):
                tasks.create_task(write(node))
            await both_write()
            await succeeds(*mirror)
            (tmp_path / "saved").write_bytes(await one.api.ledger("docs").get("log/checkpoint"))
            assert "Key 2 is in" in await succeeds(*rotate_on(one))
            await both_write()
            await one.api.new_ledger("later")

            # The second rotation waits for this lock, half way. It is killed there, and so is its node.
            async with connected(database.service) as holder:
                await log.begin_and_lock(holder, "idle")
                async with Process(*rotate_on(two)) as command:
                    await eventually(lambda: len(read_signing_key(DataDir(one.data_dir)).keys) == 3)
                    assert command.running
                    await command.stop(signal.SIGKILL)
                await two.stop(signal.SIGKILL)
            await two.start().listening()
            again = json.loads(await succeeds(*rotate_on(two), "--json"))
            assert (again["key_number"], again["resumed"], again["not_sent_to"]) == (3, True, [])
            await both_write()
            stopping.set()

        await succeeds(*mirror)
        size = await one.api.ledger("docs").size()

        async def is_projected():
            history = await one.api.ledger("docs").get("events", type="key.rotated")
            return sorted(each["key_number"] for each in history["events"]) == [2, 3]

        await eventually(is_projected)
        for node in (one, two):
            assert (await node.api.call("GET", "/readyz")).status == 200
        live = "verify", "--ledger", "docs", "--since", tmp_path / "saved"
        assert f"OK: {size} entries" in await succeeds(*live, "--vkey", vkey("docs"), *remote)
        offline = "--database", database.service, "--data-dir", tmp_path / "none"
        assert f"OK: {size} entries" in await succeeds(*live, "--vkey", again["ledgers"][0]["vkey"], *offline)

    (tmp_path / "receipts").write_text(json.dumps({"results": [body for _, body in acknowledged.values()]}))
    assert (await succeeds("verify", tmp_path / "receipts", "--vkey", vkey("docs"))).count("OK: ") == len(
        acknowledged
    )
    await succeeds("verify", tmp_path / "mirrors/later", "--vkey", vkey("later"))

    empty = await databases.migrated()
    restored = copy_secrets(one.data_dir, tmp_path / "restored")
    await succeeds("restore", tmp_path / "mirrors", "--data-dir", restored, "--database", empty.service)
    async with served(restored, "--no-projector", database=empty) as node:
        docs = node.api.ledger("docs")
        assert all([await docs.allows("ann", "read", name) for name in acknowledged])
        assert await docs.apply(created("ann", "last")) == size
    assert f"OK: {size + 1} entries" in await succeeds(
        *live, "--vkey", vkey("docs"), *offline[2:], "--database", empty.service
    )

    checkpoint = tmp_path / "mirrors/docs/checkpoint"
    head = open_checkpoint(checkpoint.read_bytes(), Verifier.parse(vkey("docs")))
    checkpoint.write_bytes(sign_checkpoint(ledger_key(first, "docs"), head.size, head.root))
    refused = await run_command("verify", checkpoint.parent, "--vkey", vkey("docs"))
    assert refused.status == 1
    assert "a key that was retired at" in refused.out
