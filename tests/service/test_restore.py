import asyncio
import shutil
from dataclasses import dataclass
from pathlib import Path

import pytest

from ledger.client import Client
from ledger.model.errors import Conflict, Invalid, Tampered
from ledger.proofs.mirror_writer import update_mirror
from ledger.proofs.note import Signer
from ledger.service.datadir import DataDir
from ledger.service.integrity.restore import Restored, open_mirrors, restore
from ledger.store import roll_call, verified
from ledger.store.database import Database
from tests.support.api import Api, created, granted, revoked
from tests.support.nodes import running_node
from tests.support.postgres import connected, tamper
from tests.support.processes import run_command
from tests.support.states import save_states

ROWS = {
    "entries": "SELECT * FROM log.entries ORDER BY ledger, position",
    "hashes": "SELECT * FROM log.hashes ORDER BY ledger, level, index",
    "heads": "SELECT DISTINCT ON (ledger) * FROM log.checkpoints ORDER BY ledger, size DESC",
}


@dataclass
class Site:
    """A node with the ledger `docs`, the mirrors of both its ledgers, and an empty database."""

    api: Api
    data_dir: Path
    mirrors: Path
    database: object
    empty: object

    async def mirror(self, *names):
        def copy(name):
            with Client(self.api.url, self.api.token) as client:
                ledger = client.ledger(name)
                key = self.signer().renamed(f"{self.signer().name}/{name}").verifier
                update_mirror(
                    self.mirrors / name, key, lambda path: ledger.request("GET", f"log/{path}", bytes)
                )

        for name in names:
            await asyncio.to_thread(copy, name)

    def signer(self):
        return Signer.parse((self.data_dir / "signing.key").read_text())

    def new_data_dir(self, *, heads):
        """The old node's key and token, and if asked for, what it has recorded."""
        path = self.data_dir.with_name("new")
        path.mkdir()
        for name in ("signing.key", "admin.token"):
            shutil.copy(self.data_dir / name, path)
        if heads:
            shutil.copytree(self.data_dir / "heads", path / "heads")
        return path

    async def restore(self, data_dir, into=None, **options):
        async with await Database.open((into or self.empty).service) as db:
            with open_mirrors([self.mirrors], self.signer().verifier) as mirrors:
                return await restore(db, self.signer(), DataDir(data_dir), mirrors, **options)

    def restored_node(self, data_dir):
        return running_node(self.empty, data_dir, projector=False)


@pytest.fixture
async def site(database, databases, tmp_path):
    async with running_node(database, tmp_path / "old", projector=False) as node:
        docs = await node.api.new_ledger("docs")
        await docs.apply(created("ann", "/a", id="first"), granted("ann", "/a", "bob", "read"))
        site = Site(docs, tmp_path / "old", tmp_path / "mirrors", database, await databases.migrated())
        await site.mirror("system", "docs")
        yield site


async def rows(database):
    async with connected(database.admin) as connection:
        return {name: await connection.fetch(query) for name, query in ROWS.items()}


async def is_empty(database):
    return not any((await rows(database)).values())


async def is_ready(node):
    return (await node.api.call("GET", "/readyz")).status == 200


async def test_a_deleted_revoke_is_named_by_verify_and_brought_back_by_restore(site, tmp_path):
    position = await site.api.apply(revoked("ann", "/a", "bob"))
    await site.api.apply(created("ann", "/b"))
    await site.mirror("docs")
    await tamper(
        site.database.admin, "DELETE FROM log.entries WHERE ledger = 'docs' AND position = $1", position
    )

    flags = "--data-dir", site.data_dir, "--database", site.database.service
    verification = await run_command("verify", "--ledger", "docs", *flags)
    assert verification.status == 1
    assert f"position {position}" in verification.out

    data_dir = site.new_data_dir(heads=True)
    restored = await run_command(
        "restore", site.mirrors, "--data-dir", data_dir, "--database", site.empty.admin
    )
    assert restored.status == 0, restored
    assert restored.out.split("\n")[:3] == ["LEDGER  SIZE  ADDED", "system  3     3", "docs    5     5"]
    assert restored.out.split("\n")[3:] == [
        "The mirrors hold every entry that this node has seen signed.",
        "",
    ]
    async with running_node(site.empty, data_dir) as node:
        docs = node.api.ledger("docs")
        assert not await docs.allows("bob", "read", "/a")
        assert await docs.allows("bob", "read", "/a", at=position - 1)


async def test_a_second_restore_does_not_take_the_first_for_proof_that_nothing_is_lost(site):
    data_dir = site.new_data_dir(heads=False)
    assert [(await site.restore(data_dir)).compared for _ in range(2)] == [False, False]


async def test_a_node_warns_of_no_saved_state_after_a_restore(site, caplog):
    data_dir = site.new_data_dir(heads=True)
    async with running_node(site.database, data_dir, projector=False) as node:
        await save_states(node.service)
    await site.api.apply(created("ann", "/b"))
    await site.mirror("docs")
    await site.restore(data_dir)
    async with site.restored_node(data_dir):
        assert "saved state" not in caplog.text


async def test_a_restored_database_has_the_same_rows_tokens_and_ids_and_goes_on(site, monkeypatch):
    monkeypatch.setattr(verified, "CHUNK_ENTRIES", 250)
    await site.api.apply(*(created("ann", f"/{number}") for number in range(597)))
    checker = await site.api.with_new_token("check")
    gone = await site.api.ok("POST", "/v1/tokens", {"name": "gone", "scopes": ["check"]})
    await site.api.ok("DELETE", f"/v1/tokens/{gone['id']}")
    await site.mirror("system", "docs")

    report = await site.restore(data_dir := site.new_data_dir(heads=False))
    assert (report.ledgers, report.losses) == ([Restored("system", 6, 6), Restored("docs", 600, 600)], [])
    assert await rows(site.empty) == await rows(site.database)
    async with connected(site.empty.admin) as connection:
        sizes = "SELECT array_agg(size ORDER BY size) FROM log.checkpoints WHERE ledger = 'docs'"
        assert await connection.fetchval(sizes) == [250, 500, 600]

    async with site.restored_node(data_dir) as node:
        site.api = docs = node.api.ledger("docs")
        assert await docs.using(checker.token).allows("bob", "read", "/a")
        assert (await docs.using(gone["token"]).call("GET", "")).status == 401
        assert await docs.apply(created("ann", "/a", id="first")) == 1
        assert await docs.apply(created("ann", "/new")) == 600
        await site.mirror("docs")


@pytest.mark.parametrize("moment", ["restoring system", "restoring docs"])
async def test_an_interrupted_restore_lets_no_node_append_and_can_be_run_again(site, moment):
    data_dir = site.new_data_dir(heads=False)
    with pytest.raises(ZeroDivisionError):
        await site.restore(data_dir, progress=lambda doing, done, total: 1 / (doing != moment))
    before = await rows(site.empty)
    assert {row["ledger"] for row in before["entries"]} <= {"system"}
    async with site.restored_node(data_dir) as node:
        assert not await is_ready(node)
        assert (await node.api.ledger("docs").call("POST", "events", created("ann", "/b"))).status == 503
    assert await rows(site.empty) == before

    await site.restore(data_dir)
    assert await rows(site.empty) == await rows(site.database)


async def test_a_database_that_is_only_stale_is_brought_up_to_the_mirrors(site):
    await site.restore(data_dir := site.new_data_dir(heads=False))
    await site.api.apply(revoked("ann", "/a", "bob"))
    await site.mirror("docs")
    assert (await site.restore(data_dir)).ledgers == [Restored("system", 3, 0), Restored("docs", 4, 1)]
    assert await rows(site.empty) == await rows(site.database)


async def test_a_database_with_other_or_damaged_entries_is_refused(site):
    data_dir = site.new_data_dir(heads=False)
    await site.api.apply(created("ann", "/b"))
    with pytest.raises(Conflict, match="its ledger docs has entries that no mirror has"):
        await site.restore(data_dir, into=site.database, accept_loss=True)
    await site.restore(data_dir)
    await tamper(site.empty.admin, "DELETE FROM log.entries WHERE ledger = 'docs' AND position = 1")
    with pytest.raises(Conflict, match=r"database: is damaged.*position 1"):
        await site.restore(data_dir)


async def test_a_mirror_that_is_behind_the_recorded_head_needs_consent(site):
    await site.api.apply(revoked("ann", "/a", "bob"))
    data_dir, loss = (
        site.new_data_dir(heads=True),
        "ledger docs: this node has seen 4 entries signed, and the mirrors hold 3",
    )
    head = (data_dir / "heads/docs").read_bytes()
    with pytest.raises(Conflict, match=loss):
        await site.restore(data_dir)
    assert await is_empty(site.empty)

    async with connected(site.empty.service) as connection:
        await roll_call.answer(connection, "another node", [head], staying=False)
        assert (await site.restore(data_dir, accept_loss=True)).losses == [loss]
        assert (await roll_call.read(connection, heard=()))[1] == []
    assert [path.read_bytes() for path in data_dir.glob("abandoned-heads/docs.*")] == [head]
    async with site.restored_node(data_dir) as node:
        assert await node.api.ledger("docs").apply(created("ann", "/b")) == 3


async def test_mirrors_from_different_moments_need_consent_and_then_every_ledger_works(site):
    await site.api.new_ledger("lost", mode="record")
    await site.mirror("system")
    await (await site.api.new_ledger("newer")).apply(created("ann", "/n"))
    await site.mirror("newer")
    data_dir = site.new_data_dir(heads=False)
    with pytest.raises(Conflict, match=r"lost: .* no mirror of it\n.*newer: .* too old to list it"):
        await site.restore(data_dir)
    assert await is_empty(site.empty)

    await site.restore(data_dir, accept_loss=True)
    async with site.restored_node(data_dir) as node:
        assert await is_ready(node)
        listed = (await node.api.get("/v1/ledgers"))["ledgers"]
        assert {each["name"]: each["size"] for each in listed} == {
            "docs": 3,
            "lost": 1,
            "newer": 2,
            "system": 5,
        }
        assert (await node.api.ledger("lost").get())["mode"] == "record"


async def test_nothing_is_written_from_a_set_with_a_damaged_mirror(site):
    bundle = site.mirrors / "docs/tile/entries/000.p/3"
    bundle.write_bytes(bundle.read_bytes().replace(b"user:bob", b"user:eve"))
    with pytest.raises(Tampered, match=r"mirrors/docs: .* position 2"):
        await site.restore(site.new_data_dir(heads=False))
    assert await is_empty(site.empty)


async def test_it_takes_the_original_key_the_system_ledger_and_one_mirror_of_each(site):
    signer = site.signer()
    for directories, key, error, cause in [
        ([site.mirrors], Signer.generate(signer.name), Tampered, "is not signed by the key"),
        ([site.mirrors / "docs"], signer, Invalid, "none is of the system ledger"),
        ([site.mirrors, site.mirrors / "docs"], signer, Invalid, "two are of the ledger docs"),
    ]:
        with pytest.raises(error, match=cause), open_mirrors(directories, key.verifier):
            pass
