import shutil
import sqlite3
from contextlib import closing

import msgspec
import pytest
from msgspec.structs import fields

from ledger.disk import schema, state_file
from ledger.model.facts import Node, Row
from ledger.model.head import Head, Origin
from ledger.model.state import REGISTERS
from ledger.store import saved_state, verified
from ledger.store.files import own_folder
from tests.support.api import created, granted, updated
from tests.support.histories import generate
from tests.support.nodes import running_node
from tests.support.postgres import tamper
from tests.support.processes import eventually
from tests.support.states import facts_of, is_on_disk, save_states, saved_sizes


@pytest.fixture
async def facts(database, tmp_path):
    """A node has saved its states, appended one more entry to `acme`, and stopped. This is what it showed."""
    async with running_node(database, tmp_path, projector=False) as node:
        ledger = await node.api.new_ledger("acme")
        await ledger.apply(created("ann", "first", id="first"))
        await ledger.submit(*msgspec.to_builtins(generate("standard", "enforce", 1, 300).events))
        await save_states(node.service)
        await ledger.apply(updated("ann", "first"))
        return {each.name: facts_of(each.state) for each in node.service.ledgers()}


@pytest.fixture
def entries_read(monkeypatch):
    read, follow = [], verified.follow

    async def counting(*arguments):
        async for chunk in follow(*arguments):
            read.extend(chunk.entries)
            yield chunk

    monkeypatch.setattr(verified, "follow", counting)
    return read


def file_of(data_dir, ledger):
    (path,) = data_dir.glob(f"state/worker-0/{ledger}/*.sqlite")
    return path


def run_sql(path, statement):
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        db.execute(statement)


def copy_over(path):
    shutil.copy(path, path.with_name("copy"))
    path.with_name("copy").replace(path)


async def test_a_node_starts_from_its_saved_states_and_folds_only_the_tail(
    facts, database, tmp_path, entries_read
):
    assert file_of(tmp_path, "acme").stat().st_mode & 0o777 == 0o600
    async with running_node(database, tmp_path, projector=False) as node:
        assert len(entries_read) == 1
        assert {each.name: facts_of(each.state) for each in node.service.ledgers()} == facts
        again = created("ann", "first", id="first")
        assert await node.api.ledger("acme").submit(again, updated("ann", "first")) == [
            {"position": 1, "outcome": "applied"},
            {"position": 303, "outcome": "applied"},
        ]


DAMAGE = {
    "empty": lambda path, other: path.write_bytes(b""),
    "cut off": lambda path, other: path.write_bytes(path.read_bytes()[:-4096]),
    "not a database": lambda path, other: path.write_text("notes" * 1000),
    "another format": lambda path, other: run_sql(path, "PRAGMA user_version = 99"),
    "a broken head": lambda path, other: run_sql(
        path, "UPDATE registers SET data = x'c1' WHERE name = 'head'"
    ),
    "a copy": lambda path, other: copy_over(path),
    "of another ledger": lambda path, other: other.replace(path),
}


@pytest.mark.parametrize("damage", DAMAGE)
async def test_a_bad_file_is_deleted_with_a_warning(facts, database, tmp_path, caplog, damage):
    DAMAGE[damage](path := file_of(tmp_path, "acme"), file_of(tmp_path, "system"))
    async with running_node(database, tmp_path, projector=False) as node:
        assert facts_of(node.service.live_ledger("acme").state) == facts["acme"]
        assert node.service.live_ledger("acme").is_sound
    assert "ledger acme: ignoring the saved state" in caplog.text
    assert not path.exists()


async def test_damage_that_shows_later_gives_no_answer_and_a_restart_mends_it(facts, database, tmp_path):
    run_sql(file_of(tmp_path, "acme"), "UPDATE records SET data = x'c1' WHERE id = 'role:admin'")
    async with running_node(database, tmp_path, projector=False) as node:
        assert (await node.api.ledger("acme").call("GET", "acl", resource="role:admin")).status == 503
        assert "a restart rebuilds" in node.service.live_ledger("acme").halted.summary
    async with running_node(database, tmp_path, projector=False) as node:
        assert facts_of(node.service.live_ledger("acme").state) == facts["acme"]


@pytest.mark.parametrize("kept", [2, 302])
async def test_a_saved_state_does_not_hide_that_the_database_has_lost_entries(
    facts, database, tmp_path, kept
):
    await tamper(database.admin, "DELETE FROM log.entries WHERE ledger = 'acme' AND position >= $1", kept)
    await tamper(database.admin, "DELETE FROM log.checkpoints WHERE ledger = 'acme' AND size > $1", kept)
    async with running_node(database, tmp_path, projector=False) as node:
        halt = node.service.live_ledger("acme").halted
        assert f"holds {kept} entries, but this node has seen 303" in halt.detail


async def test_a_growing_ledger_goes_to_disk_by_itself_and_through_a_full_disk(
    database, tmp_path, monkeypatch, caplog
):
    def full(*arguments):
        write_tier(*arguments)
        raise sqlite3.OperationalError("database or disk is full")

    write_tier = state_file.write_tier
    monkeypatch.setattr(saved_state, "FIRST_SAVE_AT", 50)
    monkeypatch.setattr(saved_state, "SAVE_EVERY", 50)
    monkeypatch.setattr("ledger.service.saver.RETRY_SECONDS", 0)
    monkeypatch.setattr(state_file, "write_tier", full)
    async with running_node(database, tmp_path, projector=False) as node:
        ledger = await node.api.new_ledger("acme")
        await ledger.apply(*(created("ann", f"doc-{number}") for number in range(30)))
        await eventually(lambda: "its state stays in memory for now" in caplog.text)
        assert saved_sizes(tmp_path) == []

        monkeypatch.setattr(state_file, "write_tier", write_tier)
        await ledger.apply(granted("ann", "doc-7", "bob", "read"))
        state = node.service.live_ledger("acme").state
        await eventually(lambda: is_on_disk(state) and not state.top.nodes)
        assert saved_sizes(tmp_path) == [32]
        assert (await ledger.get("what", principal="user:bob", action="read"))["resources"] == ["doc-7"]


def test_no_two_processes_get_one_folder(tmp_path):
    with own_folder(tmp_path, "worker") as first, own_folder(tmp_path, "worker") as second:
        assert (first.name, second.name) == ("worker-0", "worker-1")
    with own_folder(tmp_path, "worker") as again, own_folder(tmp_path / "no" / "such", "worker") as none:
        assert (again, none) == (first, None)


def test_a_change_to_the_state_changes_the_format_of_its_file():
    shape = [len(REGISTERS), *(len(fields(each)) for each in (Node, Row, Head, Origin))]
    assert (schema.FORMAT, shape) == (1, [6, 16, 6, 8, 4])
