"""What is left of erased names, and what a database admin or a fault can do to the others."""

import json
import re
import shutil
from pathlib import Path

import pytest

from ledger.proofs.sealed_names import NameKey, SealedNames, Unsealer
from ledger.store import sealed_names
from tests.support.api import created
from tests.support.names import erase, names_of, set_names
from tests.support.nodes import running_node
from tests.support.postgres import connected, execute
from tests.support.processes import eventually
from tests.support.states import is_on_disk, save_states

ANN = {"user:u1": ["Ann Quill"]}
BOTH = ANN | {"user:u2": ["Bo Xanthe"]}


@pytest.fixture
async def ledger(node):
    ledger = await node.api.new_ledger()
    await ledger.apply(created("u1", "r"))
    for principal, (name,) in BOTH.items():
        await set_names(ledger, principal, name)
    return ledger


def other_node(node, tmp_path):
    """A second node, which is given the signing key and nothing else."""
    (folder := tmp_path / "other").mkdir(exist_ok=True)
    for name in ("signing.key", "admin.token"):
        shutil.copy(node.service.data_dir.path / name, folder)
    return running_node(node.database, folder, projector=False)


def keys_of(node, ledger):
    path = node.service.data_dir.name_keys / ledger.name
    lines = re.findall(r"(\d+) (\w+)", path.read_text() if path.exists() else "")
    return [NameKey(int(generation), bytes.fromhex(secret)) for generation, secret in lines]


async def verified(ledger):
    lines = await ledger.get("/v1/verify", ledger=ledger.name)
    result = json.loads(lines.splitlines()[-1])["result"]
    return [fault["detail"] for fault in result["faults"]], [w for w in result["warnings"] if "names" in w]


async def rows_of(node):
    async with connected(node.database.admin) as connection:
        query = "SELECT principal, position, generation, key_id, ciphertext FROM names.sealed ORDER BY 1"
        return [SealedNames(*row) for row in await connection.fetch(query)]


async def test_an_erasure_reaches_every_node_and_no_key_that_is_left_opens_the_old_row(
    node, ledger, tmp_path
):
    async with other_node(node, tmp_path) as other:
        there = other.api.ledger(ledger.name)
        assert await names_of(there) == BOTH
        old_keys = await eventually(lambda: keys_of(other, ledger))
        old_row = (await rows_of(node))[1]
        commitment = (await ledger.get("events", principal="user:u2"))["events"][0]["commitment"]
        assert Unsealer(old_keys, 0).open(old_row, commitment).name == "Bo Xanthe"

        await erase(ledger, "user:u2")
        assert await names_of(there) == ANN
        await eventually(lambda: keys_of(other, ledger) != old_keys)
        async with connected(node.database.admin) as connection:
            left = await sealed_names.read_keys(connection, ledger.name)
        assert [*left] == keys_of(node, ledger) == keys_of(other, ledger)
        assert Unsealer(left, 1).open(old_row, commitment) is None
    assert await verified(ledger) == ([], [])


async def test_a_node_that_missed_erasures_reads_names_with_its_own_key_after_a_crash(node, ledger, tmp_path):
    async with other_node(node, tmp_path) as other:
        await eventually(lambda: keys_of(other, ledger))
        await save_states(other.service)
    await erase(ledger, "user:u2")
    await set_names(ledger, "user:u3", "Cy")
    await erase(ledger, "user:u3")
    await execute(node.database.admin, "TRUNCATE names.keys")
    async with other_node(node, tmp_path) as other:
        assert is_on_disk(other.service.live_ledger(ledger.name).state)
        assert await names_of(other.api.ledger(ledger.name)) == ANN
        await eventually(lambda: keys_of(other, ledger) == keys_of(node, ledger))
    assert await verified(ledger) == ([], [])


async def test_an_erasure_that_a_dump_holds_up_says_so_and_is_finished_later(node, ledger, monkeypatch):
    monkeypatch.setattr(sealed_names, "_LOCK_KEYS", sealed_names._LOCK_KEYS.replace("5s", "20ms"))
    async with connected(node.database.admin) as dumping, dumping.transaction():
        await dumping.execute("LOCK TABLE names.keys IN ACCESS SHARE MODE")
        reply = await ledger.call("POST", "names/erasures", {"principal": "user:u2"})
        assert (reply.status, "not destroyed yet" in reply.detail) == (503, True)
        assert await names_of(ledger) == ANN
        assert "not finished" in (await verified(ledger))[1][0]
    await erase(ledger, "user:u2")
    assert await verified(ledger) == ([], [])


@pytest.mark.parametrize(
    "edit",
    [
        "UPDATE names.sealed a SET ciphertext = b.ciphertext FROM names.sealed b "
        "WHERE a.principal <> b.principal",
        "UPDATE names.sealed SET ciphertext = 'x', position = 1000",
    ],
)
async def test_no_node_shows_swapped_names_and_verify_reports_them(node, ledger, tmp_path, edit):
    backup = await ledger.get("names/backup")
    await execute(node.database.admin, edit)
    [fault], _ = await verified(ledger)
    assert "'user:u1', 'user:u2' are not those that the log commits to" in fault
    async with other_node(node, tmp_path) as other:
        there = other.api.ledger(ledger.name)
        assert await there.get("names") == {"names": [], "next": None, "missing": 2}
        assert await there.ok("POST", "names/backup", backup) == {"restored": 2, "missing": 0}
        assert await names_of(there) == BOTH
    assert await verified(ledger) == ([], [])


async def test_a_replaced_name_that_is_put_back_is_reported(node, ledger):
    old = await rows_of(node)
    await set_names(ledger, "user:u2", "Bo Later")
    async with connected(node.database.admin) as connection:
        await sealed_names.save(connection, ledger.name, old)
    assert "names of 'user:u2' are not" in (await verified(ledger))[0][0]


async def test_a_backup_restores_no_erased_or_edited_name_and_logs_nothing(node, ledger):
    await set_names(ledger, "user:u3", "Cy")
    backup = await ledger.get("names/backup")
    backup["names"][2]["name"] = "Someone else"
    await erase(ledger, "user:u2")
    await execute(node.database.admin, "TRUNCATE names.sealed, names.keys")
    Path(node.service.data_dir.name_keys / ledger.name).unlink()
    size = await ledger.size()
    assert (await ledger.ok("POST", "names/backup", backup))["restored"] == 1
    assert ([row.principal for row in await rows_of(node)], await ledger.size()) == (["user:u1"], size)
    faults, [warning] = await verified(ledger)
    assert (faults, "'user:u3' are missing" in warning) == ([], True)
