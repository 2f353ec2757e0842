import msgspec
import pytest
from msgspec.structs import fields

from ledger.model.facts import Node, Row
from ledger.model.state import Head, Origin, State
from ledger.service import snapshot_schedule
from ledger.store import verified
from ledger.store.snapshots import HEADING
from tests.support.api import created, updated
from tests.support.histories import generate
from tests.support.nodes import running_node
from tests.support.postgres import tamper


@pytest.fixture
async def stopped(database, tmp_path, monkeypatch):
    """A node that has taken snapshots, appended one more entry to `acme`, and stopped."""
    monkeypatch.setattr(snapshot_schedule, "MIN_NEW_ENTRIES", 1)
    async with running_node(database, tmp_path, projector=False) as node:
        ledger = await node.api.new_ledger("acme")
        await ledger.apply(created("ann", "first", id="first"))
        await ledger.submit(*msgspec.to_builtins(generate("standard", "enforce", 1, 300).events))
        await snapshot_schedule.take_snapshots(node.service)
        await ledger.apply(updated("ann", "first"))
    return node.service


@pytest.fixture
def entries_read(monkeypatch):
    read, follow = [], verified.follow

    async def counting(*arguments):
        async for chunk in follow(*arguments):
            read.extend(chunk.entries)
            yield chunk

    monkeypatch.setattr(verified, "follow", counting)
    return read


async def test_a_node_starts_from_its_snapshots_and_folds_only_the_tail(stopped, database, entries_read):
    assert (stopped.data_dir.snapshots / "acme").stat().st_mode & 0o777 == 0o600
    async with running_node(database, stopped.data_dir.path, projector=False) as node:
        assert len(entries_read) == 1
        for name in ("system", "acme"):
            assert vars(node.service.live_ledger(name).state) == vars(stopped.live_ledger(name).state)
        again = created("ann", "first", id="first")
        assert await node.api.ledger("acme").submit(again, updated("ann", "first")) == [
            {"position": 1, "outcome": "applied"},
            {"position": 303, "outcome": "applied"},
        ]


DAMAGE = {
    "empty": lambda data, other: b"",
    "cut off": lambda data, other: data[:-1],
    "note changed": lambda data, other: data[:30] + b"X" + data[31:],
    "body changed": lambda data, other: data[:-9] + bytes([data[-9] ^ 1]) + data[-8:],
    "of another ledger": lambda data, other: other,
}


@pytest.mark.parametrize("damage", DAMAGE)
async def test_a_bad_snapshot_is_ignored_with_a_warning(stopped, database, caplog, damage):
    path = stopped.data_dir.snapshots / "acme"
    path.write_bytes(DAMAGE[damage](path.read_bytes(), path.with_name("system").read_bytes()))
    async with running_node(database, stopped.data_dir.path, projector=False) as node:
        assert vars(node.service.live_ledger("acme").state) == vars(stopped.live_ledger("acme").state)
        assert node.service.live_ledger("acme").is_sound
    assert "ledger acme: ignoring the snapshot" in caplog.text


@pytest.mark.parametrize("kept", [2, 302])
async def test_a_snapshot_does_not_hide_that_the_database_has_lost_entries(stopped, database, kept):
    await tamper(database.admin, "DELETE FROM log.entries WHERE ledger = 'acme' AND position >= $1", kept)
    await tamper(database.admin, "DELETE FROM log.checkpoints WHERE ledger = 'acme' AND size > $1", kept)
    async with running_node(database, stopped.data_dir.path, projector=False) as node:
        assert (
            f"holds {kept} entries, but this node has seen 303"
            in node.service.live_ledger("acme").halted.detail
        )


def test_a_change_to_the_state_changes_the_snapshot_format():
    shape = [len(vars(State())), *(len(fields(each)) for each in (Node, Row, Head, Origin))]
    assert (HEADING, shape) == ("acl-ledger snapshot 2", [19, 16, 6, 8, 4])
