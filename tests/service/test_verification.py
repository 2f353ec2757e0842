"""What a superuser can do to the log, and how it is found. Numbered as in docs/reference/security.md."""

import asyncio
import secrets
from types import SimpleNamespace

import pytest

from ledger.model.errors import NotFound
from ledger.proofs.checkpoint import open_checkpoint, sign_checkpoint
from ledger.proofs.merkle import leaf_hash, root_of
from ledger.service.integrity.verification import verify_ledger
from ledger.store import log
from ledger.store.database import Database
from ledger.store.migrate import migrate
from ledger.store.roles import Urls
from tests.support.api import created, granted, revoked, updated
from tests.support.nodes import running_node
from tests.support.postgres import connected, execute, tamper

REVOKE, SIZE = 601, 603  # One commit holds positions 1 to 600, and each later entry has its own.
AT = "WHERE ledger = 'files' AND position"
EDITED = "convert_to(replace(convert_from(entry, 'UTF8'), 'user:', 'user:x'), 'UTF8')"
REHASHED = f"entry = {EDITED}, leaf_hash = sha256('\\x00' || {EDITED})"
FORGED = f"""
    INSERT INTO log.entries SELECT {SIZE}, ledger, null, sha256('\\x00' || forged), forged FROM log.entries,
        convert_to(replace(convert_from(entry, 'UTF8'), ':{SIZE - 1},', ':{SIZE},'), 'UTF8') AS forged
    {AT} = {SIZE - 1};
"""
ERASED = "".join(
    f"DELETE FROM log.{table} WHERE ledger = 'files';" for table in ("entries", "hashes", "checkpoints")
)

DAMAGE = {
    "delete the revoke": (f"DELETE FROM log.entries {AT} = {REVOKE}", REVOKE, "is missing"),
    "delete the first entry": (f"DELETE FROM log.entries {AT} = 0", 0, "is missing"),
    "delete the last entry": (f"DELETE FROM log.entries {AT} = {SIZE - 1}", SIZE - 1, "is missing"),
    "truncate": ("TRUNCATE log.entries", 0, "is missing"),
    "edit two": (
        f"UPDATE log.entries SET entry = {EDITED} {AT} IN (300, 550)",
        300,
        "does not match its hash",
    ),
    "edit and rehash": (
        f"UPDATE log.entries SET {REHASHED} {AT} = {REVOKE}",
        REVOKE,
        "is not the one signed",
    ),
    "edit and rehash in a batch": (f"UPDATE log.entries SET {REHASHED} {AT} = 300", 1, "positions 1 to 600"),
    "copy one over another": (
        f"UPDATE log.entries SET (entry, leaf_hash) = (SELECT entry, leaf_hash FROM log.entries {AT} = 5)"
        f"{AT} = 7",
        7,
        "holds another position's entry",
    ),
    "store no entry at all": (
        f"UPDATE log.entries SET entry = 'x', leaf_hash = sha256('\\x0078') {AT} = 9",
        9,
        "is not an entry of format 2",
    ),
    "6 rewrite a column": (
        "ALTER TABLE log.entries ALTER entry TYPE bytea USING entry || ' '",
        0,
        "its hash",
    ),
    "flip a leaf hash": (f"UPDATE log.entries SET leaf_hash = sha256('') {AT} = 512", 512, "its hash"),
    "free an id": (f"UPDATE log.entries SET event_id = null {AT} = {REVOKE}", REVOKE, "event_id"),
    "take an id": (f"UPDATE log.entries SET event_id = 'next' {AT} = 3", 3, "event_id"),
    "flip a tree hash": ("UPDATE log.hashes SET hash = sha256('') WHERE index = 1", 511, "a tree hash"),
    "delete a tree hash": ("DELETE FROM log.hashes WHERE index = 0", 255, "a tree hash"),
    "add a tree hash": ("INSERT INTO log.hashes VALUES (2, 1, 'files', '')", None, "belongs to no entry"),
    "spoil an old signature": (
        "UPDATE log.checkpoints SET note = overlay(note PLACING 'AAAAAAAA' FROM length(note) - 20) "
        "WHERE size = 601",
        1,
        "does not verify",
    ),
    "renumber a checkpoint": ("UPDATE log.checkpoints SET size = 400 WHERE size = 601", 1, "another size"),
    "delete the last checkpoint": (
        f"DELETE FROM log.checkpoints WHERE size = {SIZE}",
        SIZE - 1,
        "no checkpoint",
    ),
    "19 add an entry": (FORGED, SIZE, "no checkpoint covers"),
    "19 add an entry and a checkpoint": (
        f"{FORGED} INSERT INTO log.checkpoints VALUES ({SIZE + 1}, 'files', 'forged')",
        SIZE,
        "checkpoint",
    ),
    "19 add a far checkpoint": ("INSERT INTO log.checkpoints VALUES (1e15, 'files', '')", SIZE, "checkpoint"),
    "19 add a far entry": (
        "INSERT INTO log.entries VALUES (9223372036854775807, 'files', null, '', '')",
        SIZE,
        "",
    ),
}


async def fill(database, directory):
    async with running_node(database, directory) as node:
        files = await node.api.new_ledger("files")
        work = [updated("ann", "doc") for _ in range(598)]
        await files.apply(created("ann", "doc"), granted("ann", "doc", "bob", "read"), *work)
        await files.apply(revoked("ann", "doc", "bob", id="the-revoke"))
        await files.apply(updated("ann", "doc", note="a needle"))
        await files.get("events")
        await files.get("acl", resource="doc", at=REVOKE)
        signer, note = node.service.signer_of("files"), node.service.live_ledger("files").tip.checkpoint
    return SimpleNamespace(urls=database, signer=signer, head=open_checkpoint(note, signer.verifier))


@pytest.fixture(scope="module")
async def original(databases, tmp_path_factory):
    return await fill(await databases.migrated(), tmp_path_factory.mktemp("node"))


@pytest.fixture
async def copy(databases, original):
    yield (urls := await databases.copy(original.urls))
    await databases.drop(urls.admin)


async def verify(urls, original, name="files", **options):
    verifier = original.signer.verifier.renamed(original.signer.name.replace("files", name))
    async with await Database.open(urls.service) as db:
        return await verify_ledger(db, name, verifier, **options)


async def faults(urls, original, name="files", **options):
    return [(each.subject, each.position) for each in (await verify(urls, original, name, **options)).faults]


async def test_a_whole_ledger_passes(copy, original):
    seen = []
    result = await verify(copy, original, known=[original.head], report=seen.append)
    assert result.faults == []
    assert open_checkpoint(result.checkpoint.encode(), original.signer.verifier) == original.head
    assert [(each.subject, each.done) for each in seen] == [
        ("log", 512),
        ("log", SIZE),
        ("projections", SIZE),
    ]
    assert await faults(copy, original, "system") == []
    with pytest.raises(NotFound, match="there is no ledger"):
        await verify(copy, original, "other")


@pytest.mark.parametrize("way", DAMAGE)
async def test_25_27_damage_behind_the_guards_backs_is_found_at_its_position(copy, original, way):
    sql, position, detail = DAMAGE[way]
    await tamper(copy.admin, sql)
    (fault,) = (await verify(copy, original)).faults
    assert (fault.subject, fault.position) == ("log", position)
    assert detail in fault.detail


async def test_15_rows_that_a_policy_hides_are_missed(copy, original):
    await tamper(
        copy.admin,
        "ALTER TABLE log.entries ENABLE ROW LEVEL SECURITY;"
        f"CREATE POLICY hide ON log.entries USING (position <> {REVOKE})",
    )
    assert await faults(copy, original) == [("log", REVOKE), ("guards", None)]


@pytest.mark.parametrize("change", ["DROP note", "ALTER note TYPE text"])
async def test_7_a_log_that_cannot_be_read_any_more_fails(copy, original, change):
    await tamper(copy.admin, f"ALTER TABLE log.checkpoints {change}")
    assert set(await faults(copy, original)) == {("guards", None)}


async def test_24_a_log_that_is_gone_fails(copy, original, databases):
    await tamper(copy.admin, ERASED)
    assert ("ledgers", None) in await faults(copy, original)
    (fault,) = (await verify(copy, original, "system")).faults
    assert fault.detail == "ledger files: the system ledger lists it, but the database lacks it"

    assert await faults(await databases.migrated(), original, known=[original.head]) == [("log", 0)]
    empty = await databases.empty()
    assert set(await faults(Urls(empty, empty, empty), original)) == {("guards", None)}


async def test_27_a_write_to_the_catalog_that_unguards_the_log_is_found(copy, original):
    flag = "UPDATE pg_class SET relhastriggers = {} WHERE oid = 'log.entries'::regclass;"
    await execute(copy.admin, f"{flag.format(False)} DELETE FROM log.entries {AT} = 5; {flag.format(True)}")
    assert await faults(copy, original) == [("log", 5)]


async def test_28_a_value_that_the_catalog_supplies_is_found(copy, original):
    await tamper(copy.admin, "ALTER TABLE log.entries DROP event_id, ADD event_id text DEFAULT 'forged'")
    assert await faults(copy, original) == [("log", 0), ("guards", None)]


async def test_29_a_row_that_pg_surgery_removes_is_missed(copy, original):
    if (
        await execute(copy.admin, "SELECT FROM pg_available_extensions WHERE name = 'pg_surgery'")
        == "SELECT 0"
    ):
        pytest.skip("the embedded server has no contrib modules")
    async with connected(copy.admin) as connection:
        await connection.execute("CREATE EXTENSION pg_surgery")
        row = await connection.fetchval(f"SELECT ctid::text FROM log.entries {AT} = 5")
        await connection.execute(f"SELECT heap_force_kill('log.entries', array['{row}'::tid])")
    assert await faults(copy, original) == [("log", 5)]


async def test_31_an_edit_of_the_data_file_is_found(clusters, tmp_path):
    server = await clusters.primary(fsync="off")
    await migrate(server.url)
    made = await fill(Urls(server.url, server.url, server.url), tmp_path)
    async with connected(server.url) as connection:
        file = server.data / await connection.fetchval("SELECT pg_relation_filepath('log.entries')")
    await server.stop()
    file.write_bytes(file.read_bytes().replace(b"a needle", b"a thread"))
    await server.start()
    # With data checksums PostgreSQL refuses the whole page, so the entry cannot be named.
    assert await faults(made.urls, made) in ([("log", None)], [("log", 512)], [("log", SIZE - 1)])


async def test_32_a_stale_copy_passes_alone_and_fails_against_a_saved_checkpoint(copy, original):
    await tamper(
        copy.admin,
        f"DELETE FROM log.entries {AT} >= {REVOKE}; DELETE FROM log.checkpoints WHERE size > {REVOKE};"
        "DELETE FROM projections.builds",
    )
    assert await faults(copy, original) == []
    assert await faults(copy, original, known=[original.head]) == [("log", REVOKE)]


async def test_33_a_history_signed_with_the_real_key_fails_only_against_a_saved_checkpoint(copy, original):
    await tamper(
        copy.admin, f"UPDATE log.entries SET {REHASHED} {AT} = {SIZE - 1}; DELETE FROM projections.builds"
    )
    async with connected(copy.admin) as connection:
        root = root_of(map(leaf_hash, await log.read_entries(connection, "files", 0, SIZE)))
    note = sign_checkpoint(original.signer, SIZE, root)
    await tamper(copy.admin, f"UPDATE log.checkpoints SET note = $1 WHERE size = {SIZE}", note)
    assert await faults(copy, original) == []
    assert await faults(copy, original, known=[original.head]) == [("log", None)]


async def test_34_an_edited_projection_is_found_by_replay(copy, original):
    await execute(
        copy.projector, "UPDATE projections.acl_rows SET allow = '{write}' WHERE principal = 'user:bob'"
    )
    assert await faults(copy, original) == [("projections", 2)]


async def test_a_ledger_that_is_being_written_passes(node):
    files = await node.api.new_ledger()
    await files.apply(created("ann", "doc"))
    writes = asyncio.gather(*(files.apply(updated("ann", "doc", id=secrets.token_hex())) for _ in range(200)))
    verifier = node.service.live_ledger(files.name).verifier
    while not writes.done():
        assert (await verify_ledger(node.service.db, files.name, verifier)).faults == []
    await writes
