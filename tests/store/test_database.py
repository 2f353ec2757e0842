import asyncio
import traceback
from contextlib import suppress

import asyncpg
import pytest

from ledger.model.errors import Conflict, Invalid, Unavailable
from ledger.store import database as pool
from ledger.store.database import Database
from tests.support.postgres import connected, execute, with_login

SLEEPERS = (
    "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND datname = current_database()"
)


@pytest.fixture(scope="module")
async def url(databases):
    url = await databases.empty()
    await execute(url, "CREATE TABLE notes (note text)")
    return url


@pytest.fixture
async def one(url):
    async with await Database.open(url, max_size=1) as db:
        yield db


async def ask(db, sql, **options):
    async with db.connection() as connection:
        return await connection.fetchval(sql, **options)


async def until_sleepers(url, count):
    async with connected(url) as connection, asyncio.timeout(30):
        while await connection.fetchval(SLEEPERS) != count:
            await asyncio.sleep(0.01)


@pytest.mark.parametrize("error", [None, Conflict("refused"), KeyError("a bug"), asyncio.CancelledError()])
async def test_a_transaction_left_open_is_rolled_back(one, error):
    with suppress(type(error) if error else Conflict):
        async with one.connection() as connection:
            await connection.execute("BEGIN; INSERT INTO notes VALUES ('unfinished')")
            if error:
                raise error
    assert await ask(one, "SELECT count(*) FROM notes") == 0


async def test_a_connection_is_used_again_after_a_refusal(one):
    with suppress(Conflict):
        async with one.connection() as first:
            await first.execute("BEGIN")
            raise Conflict("refused")
    async with one.connection() as second:
        assert second is first


async def test_a_lost_connection_is_unavailable_and_the_next_one_works(one):
    with pytest.raises(Unavailable, match=r"^database: "):
        await ask(one, "SELECT pg_terminate_backend(pg_backend_pid()), pg_sleep(30)")
    assert await ask(one, "SELECT 1") == 1


async def test_a_servers_last_words_on_an_idle_connection_are_a_loss(one):
    async def hear_them():
        async with one.connection() as connection:
            fields = b"SFATAL\0C57P01\0Mterminating connection\0\0"
            connection._protocol.data_received(b"E" + (4 + len(fields)).to_bytes(4) + fields)
            await connection.fetchval("SELECT 2")

    with pytest.raises(Unavailable, match="the connection was lost"):
        await hear_them()
    assert await ask(one, "SELECT 1") == 1


@pytest.mark.parametrize(
    "condition",
    ["disk_full", "out_of_memory", "io_error", "read_only_sql_transaction", "serialization_failure"],
)
async def test_a_server_that_cannot_serve_is_unavailable(one, condition):
    with pytest.raises(Unavailable, match=f"^database: {condition}$"):
        await ask(one, f"DO 'BEGIN RAISE {condition} USING DETAIL = ''a secret''; END'")


async def test_other_errors_come_out_as_they_are(one, tmp_path):
    with pytest.raises(asyncpg.DivisionByZeroError):
        await ask(one, "SELECT 1 / 0")
    with pytest.raises(FileNotFoundError):
        async with one.connection():
            (tmp_path / "absent").read_text()


async def test_a_slow_query_is_stopped_on_the_server_too(url):
    async with await Database.open(url, query_seconds=0.5) as db:
        with pytest.raises(Unavailable, match="no answer in time"):
            await ask(db, "SELECT pg_sleep(600)")
        await until_sleepers(url, 0)
        assert await ask(db, "SELECT 1 FROM pg_sleep(0.6)", timeout=60) == 1


async def test_a_full_pool_refuses_and_a_cancelled_query_frees_it(one, url, monkeypatch):
    monkeypatch.setattr(pool, "WAIT_SECONDS", 0.01)
    sleeper = asyncio.create_task(ask(one, "SELECT pg_sleep(600)"))
    await until_sleepers(url, 1)
    with pytest.raises(Unavailable, match="every connection was busy"):
        await ask(one, "SELECT 1")

    sleeper.cancel()
    await asyncio.wait([sleeper])
    assert await ask(one, "SELECT 1") == 1
    await until_sleepers(url, 0)


async def test_a_closed_pool_lends_nothing_and_closes_what_comes_back(one):
    async with one.connection() as connection:
        await one.close()
    assert connection.is_closed()
    with pytest.raises(Unavailable, match="shutting down"):
        await ask(one, "SELECT 1")


@pytest.mark.parametrize(
    "wrong",
    [
        "hunter2",
        "mysql://me:hunter2@127.0.0.1/db",
        "postgresql://me:hunter2/x@127.0.0.1/db",
        "postgresql://me:hunter2@127.0.0.1:port/db",
        "postgresql://me:hunter2@127.0.0.1/db?sslmode=sometimes",
        "postgresql://me:hunter2@127.0.0.1/db?connect_timeout=soon",
    ],
)
async def test_a_malformed_url_is_invalid_and_its_password_is_not_shown(wrong):
    with pytest.raises(Invalid, match=r"^database: ") as raised:
        await Database.open(wrong)
    assert "hunter2" not in "".join(traceback.format_exception(raised.value))


async def test_a_wrong_password_is_named_and_not_shown(url):
    with pytest.raises(Unavailable, match=r"cannot connect: .*(auth|user)") as raised:
        await Database.open(with_login(url, "nobody", "hunter2"))
    assert "hunter2" not in str(raised.value)


async def test_options_that_only_libpq_knows_are_accepted(url):
    async with await Database.open(f"{url}&connect_timeout=30&keepalives_idle=5") as db:
        assert await ask(db, "SHOW application_name") == "acl-ledger/2"
