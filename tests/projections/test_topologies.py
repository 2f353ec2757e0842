import os
import shutil
from pathlib import Path

import pytest

from ledger.model.errors import Unavailable
from ledger.store.database import Database
from ledger.store.migrate import migrate
from projections.engine import builds
from projections.engine.builds import ServedTables
from projections.engine.compare import compare
from projections.read.past import Past
from projections.read.search import Filters, find
from tests.support.api import created, granted, revoked
from tests.support.memory import MemoryLedger
from tests.support.postgres import execute
from tests.support.processes import eventually
from tests.support.projecting import Logs, projecting

PGBOUNCER = shutil.which("pgbouncer", path=f"{os.defpath}:/usr/sbin")


def granted_then_revoked():
    ledger = MemoryLedger()
    for each in (created("ann", "doc"), granted("ann", "doc", "bob", "read"), revoked("ann", "doc", "bob")):
        ledger.submit(each)
    return ledger.encoded


async def holders(db, position):
    return await Past(ServedTables(db)).ask("test", position, False, lambda view: list(view.rows("doc")))


async def test_a_replica_that_lags_gives_no_stale_or_false_answer(clusters, monkeypatch):
    primary, encoded = await clusters.primary(), granted_then_revoked()
    await migrate(primary.url)
    standby = await clusters.standby(primary)
    async with (
        await Database.open(primary.url) as db,
        await Database.open(standby.url, writable=False) as replica,
        projecting(db),
    ):
        logs = Logs(db)
        await logs.create("test", encoded[:3])
        assert await holders(replica, 2) == ["user:bob"]

        await execute(standby.url, "SELECT pg_wal_replay_pause()")
        async with replica.connection() as connection:
            await eventually(lambda: connection.fetchval("SELECT pg_get_wal_replay_pause_state() = 'paused'"))
        await logs.append("test", encoded[3:])
        await logs.projected("test")
        with monkeypatch.context() as patch:
            patch.setattr(builds, "WAIT_SECONDS", 0.1)
            with pytest.raises(Unavailable, match="has not reached position 3"):
                await holders(replica, 3)

        await execute(standby.url, "SELECT pg_wal_replay_resume()")
        assert await holders(replica, 3) == []

        # The primary is mended, and the replica lags behind with an edited build.
        await execute(primary.url, "DELETE FROM projections.acl_rows")
        async with replica.connection() as connection:
            await eventually(lambda: builds.read_edits(connection))
        await execute(standby.url, "SELECT pg_wal_replay_pause()")
        async with replica.connection() as connection:
            await eventually(lambda: connection.fetchval("SELECT pg_get_wal_replay_pause_state() = 'paused'"))
        await builds.request_rebuild(db, "test", "acl")
        await logs.status_when("test", "acl", lambda status: status.rebuild is None)
        with pytest.raises(Unavailable, match="has been edited"):
            await holders(replica, 2)
        coverage = await compare(db, "test", logs.signer("test").verifier, replica=replica)
        assert [(each.in_replica, each.differs_at) for each in coverage.compared if not each.is_sound] == [
            (True, 2)
        ]


@pytest.mark.skipif(PGBOUNCER is None, reason="PgBouncer is not installed")
async def test_projecting_reading_and_rebuilding_work_behind_pgbouncer(clusters):
    primary, encoded = await clusters.primary(), granted_then_revoked()
    await migrate(primary.url)
    async with await Database.open(await clusters.pgbouncer(primary, Path(PGBOUNCER))) as db, projecting(db):
        logs = Logs(db)
        await logs.create("test", encoded[:3])
        await logs.projected("test")
        await logs.append("test", encoded[3:])
        await builds.request_rebuild(db, "test", "acl")
        await logs.status_when("test", "acl", lambda status: status.rebuild is None)

        assert [await holders(db, position) for position in (2, 3)] == [["user:bob"], []]
        assert list(
            (await find(ServedTables(db), "test", Filters(principal="user:bob"), range(4), 9))[0]
        ) == [2, 3]
        assert await logs.unsound("test") == []
