import asyncio
import os
import shutil
import signal
import socket
from pathlib import Path

import pytest

from ledger.model.errors import Unavailable
from ledger.store import log
from ledger.store.database import Database
from ledger.store.guards import audit_guards
from ledger.store.migrate import migrate
from ledger.store.schema import require_current
from tests.support.clusters import url_of
from tests.support.processes import frozen

PGBOUNCER = shutil.which("pgbouncer", path=f"{os.defpath}:/usr/sbin")


async def append(db, entry):
    async with db.connection() as connection:
        locked = await log.begin_and_lock(connection, "a")
        await log.append(connection, "a", log.Append(locked.entry_count, [entry], [b""], [None], [], b"note"))
        await log.commit(connection)


async def entries(db):
    async with db.connection() as connection:
        return await log.read_entries(connection, "a", 0, 100)


async def test_writes_follow_a_promoted_standby(clusters):
    primary = await clusters.primary(synchronous_standby_names="*", synchronous_commit="remote_apply")
    standby = await clusters.standby(primary, synchronous_standby_names="")
    url = url_of(standby, primary)
    await migrate(url)
    async with await Database.open(url) as db, await Database.open(url, writable=False) as replica:
        await append(db, b"before")
        async with replica.connection() as connection:
            assert await connection.fetchval("SELECT pg_is_in_recovery()")
            await require_current(connection)
            assert (await audit_guards(connection)).broken == []
        assert await entries(replica) == [b"before"]

        await primary.stop(signal.SIGQUIT)
        for _ in range(2):  # A standby is not even read from: it may lack an acknowledged revoke.
            with pytest.raises(Unavailable) as raised:
                await entries(db)
        assert str(raised.value) == "database: cannot connect: connection refused; the server is read-only"

        await standby.promote()
        await append(db, b"after")
        assert await entries(db) == [b"before", b"after"]


async def test_all_pools_leave_a_frozen_primary_once_one_has_and_never_return(clusters, monkeypatch):
    primary = await clusters.primary(synchronous_standby_names="*", fsync="off")
    standby = await clusters.standby(primary)
    url = url_of(primary, standby)
    await migrate(url)
    async with await Database.open(url, query_seconds=3600) as patient, await Database.open(url) as quick:
        with frozen(primary.process.pid):
            stuck = asyncio.create_task(entries(patient))
            await standby.promote()
            last = await clusters.standby(standby)
            with monkeypatch.context() as patch:
                patch.setattr(log, "CONFIRM_SECONDS", 0.05)
                with pytest.raises(Unavailable, match="no answer in time"):
                    await log.confirm_primary(quick)
            await append(quick, b"after")
            with pytest.raises(Unavailable):
                await asyncio.wait_for(stuck, 60)
        assert await entries(patient) == [b"after"]

        monkeypatch.setattr(log, "CONFIRM_SECONDS", 60)
        await log.confirm_primary(quick)
        await last.stop(signal.SIGQUIT)
        await standby.stop(signal.SIGQUIT)
        for _ in range(2):
            with pytest.raises(Unavailable) as raised:
                await entries(patient)
        assert "another server has taken its place" in str(raised.value)


async def test_a_host_that_never_answers_does_not_hide_the_next(clusters):
    server = await clusters.primary()
    with socket.create_server(("127.0.0.1", 0)) as silent:
        ports = f"{silent.getsockname()[1]},{server.port}"
        url = f"postgresql://postgres:{server.password}@/postgres?host=127.0.0.1,127.0.0.1&port={ports}"
        async with await Database.open(f"{url}&connect_timeout=1.5") as db, db.connection() as connection:
            assert await connection.fetchval("SELECT inet_server_port()") == server.port


@pytest.mark.skipif(PGBOUNCER is None, reason="PgBouncer is not installed")
async def test_a_pooler_in_transaction_mode_needs_no_flag(clusters):
    url = await clusters.pgbouncer(await clusters.primary(), Path(PGBOUNCER))
    await migrate(url)
    async with await Database.open(url, max_size=4) as db:
        await asyncio.gather(*(append(db, b"%02d" % number) for number in range(20)))
        assert sorted(await entries(db)) == [b"%02d" % number for number in range(20)]
