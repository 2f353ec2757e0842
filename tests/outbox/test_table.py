import signal
from types import SimpleNamespace

import asyncpg
import pytest

from ledger.model.errors import Forbidden, Invalid, NotFound
from ledger.outbox.table import Outbox
from tests.support.api import granted
from tests.support.outbox import emit
from tests.support.postgres import connected

DOCS = SimpleNamespace(name="docs")
GRANT = granted("ann", "plan", "bob", "read")


async def test_installing_again_keeps_what_waits(application, outbox):
    await emit(application, DOCS, GRANT)
    before = await outbox.take("docs", 10)
    await outbox.install()
    assert await outbox.take("docs", 10) == before != []


@pytest.mark.parametrize("name", ["Docs", "", "docs\n", None])
async def test_a_name_that_no_ledger_can_have_fails_the_call(application, name):
    with pytest.raises(asyncpg.IntegrityConstraintViolationError):
        await emit(application, SimpleNamespace(name=name), GRANT)


async def test_a_null_event_is_kept_to_be_set_aside(application, outbox):
    await application.execute("SELECT acl_outbox.emit('docs', NULL)")
    assert [each.json for each in await outbox.take("docs", 10)] == ["null"]


async def test_a_login_can_be_let_to_emit_and_nothing_else(
    application, application_database, databases, outbox
):
    login = await databases.login()
    await application.execute(f"GRANT USAGE ON SCHEMA acl_outbox TO {login}")
    url = databases.url(application_database, login)
    async with connected(url) as limited:
        with pytest.raises(asyncpg.InsufficientPrivilegeError):
            await emit(limited, DOCS, GRANT)
        await application.execute(f"GRANT EXECUTE ON FUNCTION acl_outbox.emit TO {login}")
        await emit(limited, DOCS, GRANT)
        with pytest.raises(asyncpg.InsufficientPrivilegeError):
            await limited.execute("DELETE FROM acl_outbox.events")

    async with Outbox(url) as as_relay:
        with pytest.raises(Forbidden, match="outbox: permission denied"):
            await as_relay.take("docs", 10)
        grant = "GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA acl_outbox"
        await application.execute(f"{grant} TO {login}")
        await as_relay.remove(await as_relay.take("docs", 10))
        assert [each.waiting for each in await as_relay.backlogs()] == [0]


async def test_a_wrong_database_is_named_as_the_outboxs(databases):
    async with Outbox(databases.admin_url) as outbox:
        with pytest.raises(NotFound, match="outbox: this database has none; run `acl-ledger outbox install`"):
            await outbox.backlogs()
    with pytest.raises(Invalid, match=r"^outbox: expected a URL"):
        Outbox("mysql://app")


@pytest.mark.slow
async def test_what_the_relay_has_taken_survives_a_crash_even_if_it_was_committed_asynchronously(clusters):
    server = await clusters.primary(synchronous_commit="off", wal_writer_delay="10s", bgwriter_lru_maxpages=0)
    async with Outbox(server.url) as outbox:
        await outbox.install()
        async with connected(server.url) as application:
            await application.execute("CHECKPOINT")
            await emit(application, DOCS, GRANT)
        taken = await outbox.take("docs", 10)
    await server.stop(signal.SIGQUIT)
    await server.start()
    async with Outbox(server.url) as outbox:
        assert await outbox.take("docs", 10) == taken != []
