"""What the projector's login can do to the tables, and that none of it is served or passes a comparison."""

from datetime import UTC, datetime

import asyncpg
import pytest

from ledger.model.errors import Unavailable
from ledger.store.database import Database
from projections.builtin.acl import AclProjection
from projections.builtin.history import HistoryProjection
from projections.engine import builds
from projections.engine.builds import ServedTables
from projections.engine.compare import compare
from tests.support.api import added, created, granted, revoked
from tests.support.memory import MemoryLedger
from tests.support.postgres import connected
from tests.support.projecting import Logs, projecting

ACL, HISTORY = (
    f"(SELECT id FROM projections.builds WHERE ledger = 'test' AND projection = '{name}' AND stage = 'live')"
    for name in ("acl", "history")
)
MOVE = "UPDATE projections.builds SET size = size + 1 WHERE ledger = 'test';"
REBUILD = "SELECT projections.request_rebuild('test', 'acl');"
UNPACK = f"SELECT projections.unpack({ACL}, '{{copy,copy,doc,none}}', '{{6,6,1,1}}');"
POSE = "SET LOCAL acl_ledger.unpacking = 'on';"
FORGED_ROW = """
    INSERT INTO projections.acl_rows (build, since, block, resource, principal, allow, deny)
    VALUES ({build}, {since}, 0, 'doc', 'user:eve', '{{read}}', '{{}}');
"""
TABLES = {table: each.name for each in (AclProjection, HistoryProjection) for table in each.tables}


def set_build(change):
    return f"UPDATE projections.builds SET {change} WHERE ledger = 'test' AND projection = 'acl';"


@pytest.fixture(scope="module")
async def projected(databases):
    """A projected ledger that begins in the year 1, with no projector at work. Commit nothing to it."""
    urls, ledger = await databases.migrated(), MemoryLedger("irods", "record")
    for each in (
        created("ann", "doc", occurred_at=datetime.min.replace(tzinfo=UTC).isoformat()),
        granted("ann", "doc", "bob", "read"),
        revoked("ann", "doc", "bob"),
        granted("ann", "doc", "cy", "read"),
        added("system", "role:admin", "di"),
        created("ann", "copy"),
    ):
        ledger.submit(each)
    async with await Database.open(urls.service) as db, await Database.open(urls.projector) as projector_db:
        logs = Logs(db)
        await logs.create("test", ledger.encoded[:3])
        async with projecting(projector_db):
            await logs.projected("test")
            await logs.append("test", ledger.encoded[3:])
            await logs.projected("test")
        yield urls, logs


@pytest.fixture
async def login(projected):
    """The projector's login, in a transaction that is rolled back."""
    async with connected(projected[0].projector) as connection:
        await connection.execute("BEGIN")
        yield connection


async def edited(connection):
    return {projection for _, ledger, projection in await builds.read_edits(connection) if ledger == "test"}


async def test_what_a_projector_wrote_passes_also_in_the_year_1(projected, login):
    assert await projected[1].unsound("test") == []
    assert await builds.read_edits(login) == []


async def test_a_write_to_any_column_of_any_table_is_an_edit_though_the_cursor_moves(login):
    for table, projection in TABLES.items():
        build = {"acl": ACL, "history": HISTORY}[projection]
        columns = (await login.fetchrow(f"SELECT * FROM {table}")).keys()
        writes = [
            f"DELETE FROM {table} WHERE build = {build}",
            *(f"UPDATE {table} SET {column} = {column} WHERE build = {build}" for column in columns),
        ]
        for write in writes:
            if counter := next(
                (each for each in ("applied", "flagged", "refused") if f"hours SET {each}" in write), None
            ):
                write = write.replace(f"= {counter}", f"= {counter} - 1")
            await login.execute(f"SAVEPOINT try; {MOVE} {write}")
            assert await edited(login) == {projection}, write
            await login.execute("ROLLBACK TO try")


async def test_every_way_to_change_the_past_or_to_undo_that_is_an_edit(login):
    ways = {
        FORGED_ROW.format(build=ACL, since=7): "acl",
        MOVE + FORGED_ROW.format(build=ACL, since=2): "acl",
        MOVE + MOVE + FORGED_ROW.format(build=ACL, since=6): "acl",
        MOVE + "UPDATE projections.acl_rows SET until = 5, block = 8 WHERE principal = 'user:cy'": "acl",
        MOVE + "UPDATE projections.acl_rows SET until = 7 WHERE principal = 'user:bob'": "acl",
        MOVE + f"INSERT INTO projections.acl_versions VALUES (2, 9, {ACL}, 'doc')": "acl",
        MOVE + f"INSERT INTO projections.acl_shared VALUES (6, {ACL}, 'user:eve', '{{read}}', '{{}}')": "acl",
        MOVE + "UPDATE projections.acl_nodes SET acl = NULL, until = 7, block = 8 WHERE id = 'copy'": "acl",
        MOVE + UNPACK + FORGED_ROW.format(build=ACL, since=2): "acl",
        MOVE + POSE + FORGED_ROW.format(build=ACL, since=2): "acl",
        MOVE + POSE + "UPDATE projections.acl_nodes SET acl = NULL WHERE id = 'copy'": "acl",
        MOVE + POSE + "DELETE FROM projections.acl_shared": "acl",
        MOVE + f"WITH gone AS (DELETE FROM projections.acl_rows) {UNPACK}": "acl",
        MOVE + f"INSERT INTO projections.history_terms VALUES (7, {HISTORY}, 'x', '{{7,2}}')": "history",
        f"UPDATE projections.history_hours SET refused = 9 WHERE build = {HISTORY}": "history",
        set_build("moved_in = pg_current_xact_id(), moved_from = 0")
        + FORGED_ROW.format(build=ACL, since=2): "acl",
        set_build("version = 0") + set_build("version = 1"): "acl",
        set_build("size = 70") + set_build("size = 7"): "acl",
        set_build("stage = 'retired'") + set_build("stage = 'live'"): "acl",
        set_build("stage = 'next'"): "acl",
        set_build("ledger = 'other'"): "acl",
        set_build("id = DEFAULT"): "acl",
        "INSERT INTO projections.builds (ledger, projection, version, stage, size) "
        "VALUES ('test', 'acl', 1, 'next', 7)": "acl",
        # Rows that lie in wait for a build to come.
        "".join(FORGED_ROW.format(build=id, since=2) for id in range(20, 60))
        + f"{REBUILD} DELETE FROM projections.builds WHERE stage = 'next';" * 10
        + REBUILD: "acl",
    }
    for sql, projection in ways.items():
        await login.execute(f"SAVEPOINT try; {sql}")
        assert await edited(login) == {projection}, sql
        await login.execute("ROLLBACK TO try")


async def test_a_deleted_build_cannot_come_back_for_its_rows(login):
    id = await login.fetchval(f"DELETE FROM projections.builds WHERE id = {ACL} RETURNING id")
    again = "INSERT INTO projections.builds OVERRIDING SYSTEM VALUE VALUES ($1, 'test', 'acl', 1, 'live')"
    assert await login.fetchval(f"{again} RETURNING id", id) != id


@pytest.mark.parametrize(
    "sql",
    [
        "DELETE FROM nodes.edits",
        "DELETE FROM projections.edits",
        "ALTER TABLE projections.acl_rows DISABLE TRIGGER USER",
        "SET session_replication_role = replica",
        "TRUNCATE projections.acl_rows",
        UNPACK,
    ],
)
async def test_the_login_can_neither_avoid_nor_remove_the_note_of_an_edit(login, sql):
    with pytest.raises((asyncpg.InsufficientPrivilegeError, asyncpg.ObjectNotInPrerequisiteStateError)):
        await login.execute(sql)


async def test_the_views_show_only_the_build_that_is_compared(login):
    async def principals():
        return [row[0] for row in await login.fetch("SELECT principal FROM projections.acl ORDER BY 1")]

    await login.execute(MOVE + FORGED_ROW.format(build=HISTORY, since=7))
    assert await principals() == ["user:ann", "user:ann", "user:cy"]
    await login.execute(set_build("version = 2"))
    assert await principals() == []


class OneSession:
    """A pool of one session, whose open transaction is thus seen by whoever uses the pool."""

    def __init__(self, connection):
        self._connection = connection

    def connection(self):
        return self

    def connection_for(self, _ledger):
        return self

    async def __aenter__(self):
        return self

    async def __aexit__(self, *_):
        pass

    async def execute(self, sql):
        if not sql.startswith(("BEGIN", "COMMIT")):
            await self._connection.execute(sql)

    def __getattr__(self, name):
        return getattr(self._connection, name)


@pytest.mark.parametrize(
    ("sql", "position"),
    [
        # A search for position 2 would look into the first run alone.
        (
            "UPDATE projections.history_terms "
            "SET positions = CASE first WHEN 1 THEN '{1}' ELSE positions || 2::bigint END "
            "WHERE term = 'actor user:ann'",
            3,
        ),
        (
            "UPDATE projections.history_terms SET positions = '{{1},{2}}' "
            "WHERE term = 'actor user:ann' AND first = 1",
            1,
        ),
        ("UPDATE projections.history_entries SET recorded_at = '20000-01-01' WHERE position = 4", 4),
        (
            "UPDATE projections.history_entries SET effective_at = '0001-01-01 00:00Z' "
            "WHERE effective_at = '-infinity'",
            1,
        ),
        (f"UPDATE projections.history_hours SET hour = hour + '1 minute' WHERE build = {HISTORY}", 7),
        (f"INSERT INTO projections.history_hours VALUES ('infinity', 0, 0, 0, {HISTORY})", 7),
    ],
)
async def test_the_comparison_finds_a_value_that_only_a_query_would_trip_over(
    projected, login, sql, position
):
    await login.execute(sql)
    coverage = await compare(OneSession(login), "test", projected[1].signer("test").verifier)
    assert {each.projection: each.differs_at for each in coverage.compared} == {
        "acl": None,
        "history": position,
    }


@pytest.mark.parametrize(
    ("sql", "projection", "position"),
    [
        ("UPDATE projections.acl_shared SET allow = '{write}'", "acl", 1),
        ("UPDATE projections.acl_nodes SET acl = NULL WHERE id = 'copy'", "acl", 6),
        ("UPDATE projections.acl_nodes SET acl = 1 WHERE id = 'copy'", "acl", 6),
        (f"INSERT INTO projections.acl_shared VALUES (4, {ACL}, 'user:eve', '{{read}}', '{{}}')", "acl", 4),
        ("UPDATE projections.history_entries SET resource = 'other' WHERE position = 2", "history", 2),
        (
            "UPDATE projections.history_entries SET difference = NULL, same_as = 2 WHERE position = 4",
            "history",
            4,
        ),
    ],
)
async def test_the_comparison_finds_a_false_packed_fact(projected, login, sql, projection, position):
    await login.execute(sql)
    coverage = await compare(OneSession(login), "test", projected[1].signer("test").verifier)
    assert {each.projection: each.differs_at for each in coverage.compared} == {
        "acl": None,
        "history": None,
        projection: position,
    }


async def test_unpacking_is_no_edit_and_changes_no_fact(projected, login):
    await login.execute(MOVE + UNPACK + UNPACK)
    assert await edited(login) == set()
    assert await login.fetchval("SELECT count(*) FROM projections.acl_shared") == 0
    coverage = await compare(OneSession(login), "test", projected[1].signer("test").verifier)
    assert [each.differs_at for each in coverage.compared] == [7, 7]  # Only the cursors are wrong.


async def test_a_packed_node_cannot_end_and_take_its_rows_out_of_the_past(login):
    with pytest.raises(asyncpg.CheckViolationError):
        await login.execute(MOVE + "UPDATE projections.acl_nodes SET until = 7, block = 8 WHERE id = 'copy'")


async def test_a_build_that_is_not_compared_is_named_and_is_not_served(projected, login, monkeypatch):
    monkeypatch.setattr(builds, "WAIT_SECONDS", 0)
    await login.execute(
        "DELETE FROM projections.builds WHERE ledger = 'test';"
        "INSERT INTO projections.builds (ledger, projection, version, stage) "
        "VALUES ('test', 'acl', 2, 'live'), ('test', 'acl', 1, 'next'), ('test', 'own', 1, 'live');" + MOVE
    )
    coverage = await compare(OneSession(login), "test", projected[1].signer("test").verifier)
    assert coverage.compared == []
    assert coverage.not_compared == [
        "the acl projection, which is of version 2 and is not served",
        "the history projection, which has not been built yet",
        "the own projection, which is not built in",
        "the rebuild of the acl projection, which is not served yet",
    ]
    with pytest.raises(Unavailable, match="is of version 2"):
        async with builds.read_snapshot(ServedTables(OneSession(login)), "test", "acl", 0):
            pass
