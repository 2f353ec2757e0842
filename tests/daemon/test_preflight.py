"""An operator's slips are named as what they are."""

from contextlib import asynccontextmanager

import aiohttp
import pytest

from ledger.daemon.projector import run_standalone_projector
from ledger.daemon.settings import Settings
from ledger.daemon.wiring import running_node
from ledger.model.errors import Conflict, Invalid
from ledger.proofs.note import Signer
from ledger.service.datadir import DataDir, read_signing_key, write_secret_once
from ledger.service.lifecycle import in_background
from projections.engine.runner import run_projector
from tests.support.api import Api
from tests.support.metrics import scrape
from tests.support.postgres import execute, tamper
from tests.support.processes import eventually


@asynccontextmanager
async def started(directory, **settings):
    async with (
        running_node(Settings(data_dir=str(directory), **{"projector": False} | settings)) as node,
        aiohttp.ClientSession() as session,
    ):
        yield Api(session, node.url, (directory / "admin.token").read_text().strip())


async def start(directory, **settings):
    async with started(directory, **settings):
        pass


@pytest.fixture
def other_key(tmp_path):
    """A data directory with nothing but the key of another installation."""
    (directory := tmp_path / "other").mkdir()
    write_secret_once(directory / "signing.key", Signer.generate("acl-ledger/other").text())
    return directory


async def test_a_data_directory_takes_one_node_at_a_time(database, tmp_path):
    async with started(tmp_path, database=database.service) as api:
        with pytest.raises(Conflict, match="data-dir: another acl-ledger is running on"):
            await start(tmp_path, database=database.service)
        assert (tmp_path / "url").read_text() == f"{api.url}\n"
    await start(tmp_path, database=database.service)


async def test_a_forgotten_or_mistaken_database_is_refused_and_nothing_is_made(
    database, databases, tmp_path, other_key
):
    await start(used := tmp_path / "used", database=database.service)
    for directory, cause in ((used, "has been used with a database"), (other_key, "holds the signing key")):
        with pytest.raises(Invalid, match=f"^database: is missing. .* {cause}"):
            await start(directory)
        assert not (directory / "postgres").exists()
    with pytest.raises(Conflict, match=r"^database: holds no log"):
        await start(used, database=(blank := await databases.empty()))
    assert await execute(blank, "SELECT FROM pg_namespace WHERE nspname = 'log'") == "SELECT 0"


async def test_a_wrong_key_is_refused_wherever_it_meets_a_log(shared_node, database, other_key):
    theirs = shared_node.database
    with pytest.raises(Conflict, match=r"^database: its log is signed by another key"):
        await start(other_key, database=theirs.service)
    with pytest.raises(Conflict, match=r"^replica: its log is signed by another key"):
        await start(other_key, database=database.service, replica=theirs.service)
    with pytest.raises(Conflict, match=r"^database: its log is signed by another key"):
        await run_standalone_projector(DataDir(other_key), theirs.projector, None)


async def test_a_damaged_checkpoint_is_not_taken_for_a_wrong_key(database, tmp_path):
    await start(tmp_path, database=database.service)
    await tamper(database.admin, "UPDATE log.checkpoints SET note = 'junk' WHERE size > 1")
    async with started(tmp_path, database=database.service) as api:
        assert "has stopped appending" in (await api.call("GET", "/readyz")).detail


async def test_a_node_whose_projector_cannot_write_is_not_ready_until_one_runs(
    database, projector_db, tmp_path
):
    async with started(tmp_path, database=database.service, projector=True) as api:
        for caller in (api, api.using(None)):
            reply = await caller.call("GET", "/readyz")
            assert (reply.status, "--projector-database" in reply.detail) == (503, True)
        assert "acl_ledger_projector_up 0.0" in (await scrape(api)).text

        async def is_ready():
            return (await api.call("GET", "/readyz")).status == 200

        async with in_background(run_projector(projector_db, read_signing_key(DataDir(tmp_path)).verifier)):
            await eventually(is_ready)
