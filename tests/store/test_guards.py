"""Ways to change or hide the log's rows that are prevented, or that the audit of the catalog reports.

The numbers are those of docs/reference/security.md. tests/service/test_verification.py has those that
only reading the log detects.
"""

import asyncpg
import pytest

from ledger.store import log
from ledger.store.guards import GuardAudit, audit_guards, audit_login
from ledger.store.migrate import migrate
from tests.support.postgres import connected, execute, tamper, with_database
from tests.support.processes import eventually

ENTRIES = [b"created", b"granted", b"revoked"]
COLUMNS = '(position bigint NOT NULL, ledger text COLLATE "C" NOT NULL, event_id text COLLATE "C", leaf_hash bytea NOT NULL, entry bytea NOT NULL)'  # noqa: E501
PASS = "RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END'"

WRITES = [
    "UPDATE log.entries SET entry = 'x'",
    "UPDATE log.entries SET entry = 'x' WHERE false",
    "DELETE FROM log.entries WHERE position = 2",
    "INSERT INTO log.entries VALUES (2, 'a', null, '', 'x') ON CONFLICT (ledger, position) DO UPDATE SET entry = 'x'",  # noqa: E501
    "MERGE INTO log.entries USING (SELECT) AS one ON true WHEN MATCHED THEN DELETE",
    "WITH gone AS (DELETE FROM log.entries RETURNING 1) SELECT * FROM gone",
    "UPDATE log.checkpoints SET note = 'x'",
    "DELETE FROM log.checkpoints",
    "UPDATE log.hashes SET hash = 'x'",
    "DELETE FROM log.hashes",
]
TRUNCATES = ["TRUNCATE log.entries", "TRUNCATE log.hashes", "TRUNCATE log.checkpoints"]

# What the owner or a superuser might try, and what the audit says once a superuser has forced it.
DDL = {
    "4 disable a trigger": ("ALTER TABLE log.entries DISABLE TRIGGER ALL", None),
    "4 drop a trigger": ("DROP TRIGGER refuse_row ON log.entries", "refuse_row on log.entries is missing"),
    "4 replace a trigger": (
        "CREATE OR REPLACE TRIGGER refuse_row BEFORE UPDATE OR DELETE ON log.entries "
        "FOR EACH ROW WHEN (false) EXECUTE FUNCTION log.refuse_change()",
        "refuse_row on log.entries is missing",
    ),
    "4 rename a trigger": (
        "ALTER TRIGGER refuse_row ON log.hashes RENAME TO other",
        "refuse_row on log.hashes",
    ),
    "5 replace its function": (f"CREATE OR REPLACE FUNCTION log.refuse_change() {PASS}", "log.refuse_change"),
    "5 drop its function": ("DROP FUNCTION log.refuse_change CASCADE", "log.refuse_change"),
    "6 rewrite a column": ("ALTER TABLE log.entries ALTER entry TYPE bytea USING 'x'", None),
    "7 swap a column": (
        "ALTER TABLE log.entries DROP entry, ADD entry bytea DEFAULT 'x'",
        "log.entries has other columns",
    ),
    "9 put a view in its place": (
        "ALTER TABLE log.entries RENAME TO old; CREATE VIEW log.entries AS TABLE log.old",
        "log.entries is gone",
    ),
    "9 move it": ("ALTER TABLE log.entries SET SCHEMA public", "log.entries is gone"),
    "9 rename its schema": ("ALTER SCHEMA log RENAME TO old", "log.entries is gone"),
    "10 drop it": ("DROP TABLE log.checkpoints", "log.checkpoints is gone"),
    "10 drop its schema": ("DROP SCHEMA log CASCADE", "log.entries is gone"),
    "10 drop what the owner owns": ("DROP OWNED BY {owner} CASCADE", "log.entries is gone"),
    "13 give it a parent": (
        f"CREATE TABLE public.parent {COLUMNS}; ALTER TABLE log.entries INHERIT public.parent",
        "log.entries has a parent or a child",
    ),
    "13 make it a partition": (
        f"CREATE TABLE public.parent {COLUMNS} PARTITION BY LIST (ledger); "
        "ALTER TABLE public.parent ATTACH PARTITION log.entries DEFAULT",
        "log.entries has a parent or a child",
    ),
    "14 give it a child": ("CREATE TABLE public.child () INHERITS (log.entries)", "has a parent or a child"),
    "15 hide rows": ("ALTER TABLE log.entries ENABLE ROW LEVEL SECURITY", "has row-level security"),
    "16 add a rule": ("CREATE RULE quiet AS ON INSERT TO log.entries DO INSTEAD NOTHING", "has a rule"),
    "16 add a trigger": (
        "CREATE TRIGGER edit BEFORE INSERT ON log.entries FOR EACH ROW EXECUTE FUNCTION log.refuse_change()",
        "has a trigger that is not ours",
    ),
    "17 make it unlogged": ("ALTER TABLE log.entries SET UNLOGGED", "log.entries is unlogged"),
}
LIFT = "".join(f"ALTER EVENT TRIGGER log_guard_{event} {{0}};" for event in ("start", "drop", "end"))


async def append(connection, first, entries):
    await log.append(connection, "a", log.Append(first, entries, entries, [None] * len(entries), [], b"note"))


@pytest.fixture(scope="module")
async def filled(databases):
    urls = await databases.migrated()
    async with connected(urls.service) as connection:
        await append(connection, 0, ENTRIES)
    return urls


@pytest.fixture
async def admin(filled):
    """A superuser in a transaction that is rolled back, so that the tests can share one database."""
    async with connected(filled.admin) as connection:
        await connection.transaction().start()
        yield connection


@pytest.fixture
async def owner(admin):
    return await admin.fetchval("SELECT nspowner::regrole::text FROM pg_namespace WHERE nspname = 'log'")


async def refused(connection, sql, because):
    with pytest.raises(asyncpg.InsufficientPrivilegeError, match=because):
        async with connection.transaction():
            await connection.execute(sql)


async def test_a_fresh_database_has_every_guard(filled):
    async with connected(filled.service) as connection:
        assert await audit_guards(connection) == GuardAudit(broken=[], missing=[])
        assert [text for text in await audit_login(connection) if "fsync" not in text] == []


@pytest.mark.parametrize("login", ["service", "projector"])
async def test_the_serving_logins_cannot_touch_the_log(filled, login):
    insert = "INSERT INTO log.entries VALUES (3, 'a', null, '', 'x')"
    async with connected(getattr(filled, login)) as connection:
        for sql in [*WRITES, *TRUNCATES, insert, "DELETE FROM log.guards", "DELETE FROM log.migrations"]:
            await refused(connection, sql, "permission denied")
        for sql, _ in DDL.values():
            await refused(connection, sql.format(owner="pg_monitor"), "permission denied|must be owner")
        assert await log.read_entries(connection, "a", 0, 9) == ENTRIES


async def test_the_service_cannot_write_projections_nor_the_projector_append(filled):
    async with connected(filled.service) as service, connected(filled.projector) as projector:
        await refused(service, "DELETE FROM projections.builds", "permission denied")
        with pytest.raises(asyncpg.InsufficientPrivilegeError):
            await append(projector, 3, [b"forged"])


async def test_1_neither_the_owner_nor_a_superuser_can_change_a_row(admin, owner):
    for role in (owner, "NONE"):
        await admin.execute(f"SET LOCAL ROLE {role}")
        for sql in WRITES + TRUNCATES:
            await refused(admin, sql, "the log is append-only")


async def test_2_pg_write_all_data_cannot_change_a_row(admin):
    await admin.execute("CREATE ROLE test_writer IN ROLE pg_write_all_data, pg_read_all_data")
    await admin.execute("SET LOCAL ROLE test_writer")
    for sql in WRITES:
        await refused(admin, sql, "the log is append-only")


async def test_3_the_replica_role_silences_no_guard(admin):
    await admin.execute("SET LOCAL session_replication_role = replica")
    for sql in [*WRITES, *TRUNCATES, "DROP TABLE log.entries", "ALTER TABLE log.entries DISABLE TRIGGER ALL"]:
        await refused(admin, sql, "the log is append-only")


@pytest.mark.parametrize("way", DDL)
async def test_ddl_is_refused_and_reported_if_forced(admin, owner, way):
    sql, report = DDL[way][0].format(owner=owner), DDL[way][1]
    await refused(admin, f"SET LOCAL ROLE {owner}; {sql}", "refused to .* the rights of its owner")
    await refused(admin, sql, "the log is append-only")
    if report:
        await admin.execute(LIFT.format("DISABLE") + f"{sql};" + LIFT.format("ENABLE ALWAYS"))
        assert report in "\n".join((await audit_guards(admin)).broken)


async def test_the_owner_cannot_grant_writing(admin, owner):
    await refused(admin, f"SET LOCAL ROLE {owner}; GRANT ALL ON log.entries TO PUBLIC", "append-only")


async def test_the_rest_of_the_database_is_open_to_ddl_and_the_log_to_maintenance(database):
    await execute(database.admin, "CREATE TABLE public.log (id int); CREATE INDEX ON public.log (id)")
    await execute(database.admin, "ALTER TABLE public.log ADD note text; DROP TABLE public.log")
    await execute(database.admin, "GRANT SELECT ON log.entries TO pg_monitor")
    await execute(database.service, "CREATE TEMP TABLE scratch (id int)")
    for sql in ("VACUUM FULL log.entries", "REINDEX TABLE log.entries", "ANALYZE log.entries"):
        await execute(database.admin, sql)


async def test_8_11_12_the_log_has_no_enum_and_no_partition(admin):
    assert not await admin.fetch("""
        SELECT FROM pg_class JOIN pg_attribute ON attrelid = pg_class.oid
            JOIN pg_type ON pg_type.oid = atttypid
        WHERE relnamespace = 'log'::regnamespace
            AND (relkind = 'p' OR typnamespace <> 'pg_catalog'::regnamespace)
    """)


async def test_13_the_row_triggers_hold_where_statement_triggers_do_not_fire(admin):
    await admin.execute(LIFT.format("DISABLE") + DDL["13 give it a parent"][0])
    await refused(admin, "DELETE FROM public.parent", "the log is append-only")
    await refused(admin, "UPDATE public.parent SET entry = 'x'", "the log is append-only")


async def test_14_a_childs_rows_are_not_read(admin):
    await admin.execute(LIFT.format("DISABLE") + DDL["14 give it a child"][0])
    await admin.execute("INSERT INTO public.child VALUES (3, 'a', null, '', 'forged')")
    assert await log.read_entries(admin, "a", 0, 9) == ENTRIES


async def test_16_an_append_that_a_trigger_swallows_fails(admin):
    await admin.execute(f"""{LIFT.format("DISABLE")}
        CREATE FUNCTION public.swallow() {PASS.replace("NEW", "NULL")};
        CREATE TRIGGER swallow BEFORE INSERT ON log.entries FOR EACH ROW EXECUTE FUNCTION public.swallow()
    """)
    with pytest.raises(asyncpg.CheckViolationError, match="expected to store 1 entries, stored 0"):
        await append(admin, 3, [b"revoked"])


async def test_18_a_temporary_table_does_not_shadow_the_log(filled):
    async with connected(filled.service) as connection:
        await connection.transaction().start()
        await connection.execute(f"CREATE TEMP TABLE entries {COLUMNS}; SET LOCAL search_path = pg_temp, log")
        await append(connection, 3, [b"granted"])
        assert await log.read_entries(connection, "a", 0, 9) == [*ENTRIES, b"granted"]
        assert await connection.fetch("TABLE pg_temp.entries") == []


@pytest.mark.parametrize("position", [1, 4])
async def test_19_an_append_goes_only_to_the_next_position(filled, position):
    async with connected(filled.service) as connection:
        with pytest.raises(asyncpg.CheckViolationError, match=f"expected position 3, got {position}"):
            await append(connection, position, [b"backdated"])


async def test_20_21_25_only_a_superuser_can_lift_the_event_triggers(admin, owner):
    name = await admin.fetchval("SELECT current_database()")
    await admin.execute(
        f"CREATE ROLE test_database_owner; ALTER DATABASE {name} OWNER TO test_database_owner"
    )
    for role in (owner, "test_database_owner"):
        await admin.execute(f"SET LOCAL ROLE {role}")
        for sql in (
            "CREATE OR REPLACE FUNCTION log_guard.refuse_owner() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN END'",  # noqa: E501
            "DROP FUNCTION log_guard.refuse_slip CASCADE",
            "DROP SCHEMA log_guard CASCADE",
            "DROP EXTENSION plpgsql CASCADE",
            "DROP EVENT TRIGGER log_guard_start",
            "ALTER EVENT TRIGGER log_guard_start DISABLE",
        ):
            await refused(admin, sql, "append-only|permission denied|must be owner")


async def test_22_23_whoever_gets_the_owners_rights_is_refused_and_reported(admin, owner):
    await admin.execute(f"CREATE ROLE test_member IN ROLE {owner}; CREATE ROLE test_heir LOGIN")
    assert (await audit_guards(admin)).broken == [f"test_member is a member of {owner}, which owns the log"]
    await refused(admin, "SET LOCAL ROLE test_member; DROP TABLE log.entries", "append-only")

    await admin.execute(f"REASSIGN OWNED BY {owner} TO test_heir")
    assert (await audit_guards(admin)).broken == [
        "the log belongs to test_heir, which can log in or is a superuser"
    ]
    await refused(admin, "SET LOCAL ROLE test_heir; DROP TABLE log.entries", "append-only")


@pytest.mark.parametrize(
    ("sql", "report"),
    [
        ("ALTER EVENT TRIGGER log_guard_start DISABLE", "the event trigger log_guard_start is missing"),
        ("ALTER EVENT TRIGGER log_guard_end ENABLE", "the event trigger log_guard_end is missing"),
        ("DROP EVENT TRIGGER log_guard_drop", "the event trigger log_guard_drop is missing"),
        ("UPDATE pg_trigger SET tgenabled = 'O'", "the trigger refuse_row on log.checkpoints is missing"),
        ("UPDATE pg_class SET relhastriggers = false WHERE relname = 'hashes'", "refuse_row on log.hashes"),
        ("UPDATE pg_proc SET prosrc = 'BEGIN END' WHERE proname = 'refuse_owner'", "log_guard.refuse_owner"),
        ("UPDATE pg_proc SET prosrc = 'BEGIN END' WHERE proname = 'append'", "function log.append is"),
        ("GRANT INSERT ON log.entries TO PUBLIC", "PUBLIC may INSERT on log.entries"),
        ("GRANT EXECUTE ON FUNCTION log.append TO PUBLIC", "PUBLIC may append"),
    ],
)
async def test_25_27_a_guard_that_a_superuser_leaves_lifted_is_reported(admin, sql, report):
    await admin.execute(sql)
    assert report in (await audit_guards(admin)).broken[0]


async def test_26_switching_event_triggers_off_is_reported(admin):
    if admin.get_server_version().major < 17:
        pytest.skip("the setting came with PostgreSQL 17")
    await admin.execute("CREATE ROLE test_quiet; ALTER ROLE test_quiet SET event_triggers = off")
    assert (await audit_guards(admin)).broken == [
        "the setting event_triggers is off, for the server or for a role"
    ]


async def test_27_a_guard_that_is_lifted_and_put_back_leaves_no_trace_in_the_catalog(database, superuser):
    await tamper(database.admin, "TRUNCATE log.entries")
    assert await audit_guards(superuser) == GuardAudit(broken=[], missing=[])


async def test_30_logical_replication_cannot_delete_a_row(clusters):
    server = await clusters.primary(wal_level="logical", fsync="off")
    url = server.url
    await execute(url, "CREATE DATABASE source")
    async with connected(url) as target, connected(source_url := with_database(url, "source")) as source:
        await migrate(url)
        await append(target, 0, ENTRIES)
        await source.execute(f"""
            CREATE SCHEMA log; CREATE TABLE log.entries {COLUMNS}; CREATE PUBLICATION forger FOR ALL TABLES;
            ALTER TABLE log.entries ADD PRIMARY KEY (ledger, position);
            INSERT INTO log.entries VALUES (2, 'a', null, '', '')
        """)
        await source.execute("SELECT pg_create_logical_replication_slot('forger', 'pgoutput')")
        await source.execute("DELETE FROM log.entries")
        await target.execute(f"""
            CREATE SUBSCRIPTION forger CONNECTION '{source_url.removesuffix("?")}' PUBLICATION forger
            WITH (create_slot = false, copy_data = false)
        """)
        await eventually(lambda: "append-only: DELETE on log.entries is refused" in server.log.read_text())
        assert await log.read_entries(target, "a", 0, 9) == ENTRIES


async def test_starting_leaves_a_removed_guard_in_evidence_and_mending_puts_it_back(database, superuser):
    await superuser.execute("DROP SCHEMA log_guard CASCADE; DROP TRIGGER refuse_row ON log.entries")
    await superuser.execute("GRANT UPDATE ON log.entries TO PUBLIC")
    broken = (await audit_guards(superuser)).broken

    await migrate(database.admin, database.roles)
    assert (await audit_guards(superuser)).broken == broken != []

    await migrate(database.admin, mend=True)
    assert await audit_guards(superuser) == GuardAudit(broken=[], missing=[])
    async with connected(database.service) as connection:
        await append(connection, 0, ENTRIES)
