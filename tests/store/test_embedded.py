import asyncio
import json
import os
import pwd
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import asyncpg
import pytest

from ledger.model.errors import Conflict, Unavailable
from ledger.store import log
from ledger.store.database import Database
from ledger.store.embedded import binaries
from ledger.store.embedded.supervisor import (
    embedded_postgres,
    running_or_temporary_postgres,
    running_postgres,
)
from ledger.store.migrate import migrate
from ledger.store.roles import Roles
from tests.support.postgres import WRITES, connected, execute, with_login

as_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root changes the account")

HOLDER = """
import asyncio, pathlib, signal, sys
from ledger.store.embedded.supervisor import embedded_postgres

async def hold():
    async with embedded_postgres(pathlib.Path(sys.argv[1])):
        print("running", flush=True)
        sys.stdin.read()

signal.signal(signal.SIGINT, lambda *_: print("draining", flush=True))
asyncio.run(hold())
"""


@pytest.fixture(scope="module")
async def directory(tmp_path_factory):
    """A stopped server in a closed home, on a path that is too long for a socket and awkward in a URL."""
    home = tmp_path_factory.mktemp("home")
    home.chmod(0o700)
    directory = home / "it's 100% data, é & more" / ("long" * 25) / "postgres"
    async with embedded_postgres(directory) as urls:
        await execute(urls.admin, "CREATE TABLE notes (note text)")
    yield directory
    shutil.rmtree(home)


async def ask(url, sql):
    async with connected(url) as connection:
        return await connection.fetchval(sql)


def record_of(directory):
    return json.loads((directory / "server.json").read_text())


async def test_the_server_is_durable_private_and_stops_cleanly(directory):
    async with embedded_postgres(directory) as urls:
        for setting in ("fsync", "synchronous_commit", "full_page_writes", "data_checksums"):
            assert await ask(urls.service, f"SHOW {setting}") == "on"
        assert await ask(urls.projector, "SHOW listen_addresses") == ""
        with pytest.raises(asyncpg.InvalidPasswordError):
            await ask(with_login(urls.admin, "ledger_admin", "guess"), "SELECT 1")
        assert "postgresql://" not in repr(urls)
        scratch = Path(record_of(directory)["scratch"])

    assert (directory / "server.log").read_text().endswith("database system is shut down\n")
    assert directory.stat().st_mode & 0o777 == directory.parents[2].stat().st_mode & 0o777 == 0o700
    assert (directory / "logins.json").stat().st_mode & 0o777 == 0o600
    assert not scratch.exists()


async def test_a_second_server_is_refused_but_a_command_finds_the_first(directory):
    async with embedded_postgres(directory) as urls:
        with pytest.raises(Conflict, match="another acl-ledger is running on"):
            async with embedded_postgres(directory):
                pass
        async with running_or_temporary_postgres(directory) as found:
            assert found == urls
        assert await ask(urls.service, "SELECT 1") == 1
    assert running_postgres(directory) is None


async def test_an_earlier_cluster_gains_a_login_that_dumps_everything_and_changes_nothing(
    directory, tmp_path
):
    async with embedded_postgres(directory) as urls:
        await execute(urls.admin, "DROP ROLE ledger_reader")
        await migrate(urls.admin, Roles(urls.roles.service, urls.roles.projector))
    passwords = json.loads((directory / "logins.json").read_text())
    del passwords["ledger_reader"]
    (directory / "logins.json").write_text(json.dumps(passwords))

    async with embedded_postgres(directory) as urls:
        await migrate(urls.admin, urls.roles)
        async with connected(urls.service) as service:
            await log.begin_and_lock(service, "a")
            await log.append(service, "a", log.Append(0, [b"entry"], [b""], [None], [], b"note"))
            await log.commit(service)
        dump = [binaries.installed_binaries().directory / "pg_dump", "--file", tmp_path / "dump", urls.reader]
        await asyncio.to_thread(subprocess.run, dump, check=True)
        assert b"entry".hex() in (tmp_path / "dump").read_text()
        for sql in (*WRITES, "SELECT pg_advisory_lock(1)", "SELECT pg_try_advisory_xact_lock_shared(1)"):
            with pytest.raises(asyncpg.InsufficientPrivilegeError):
                await execute(urls.reader, sql)


async def test_ctrl_c_spares_the_server_and_a_start_replaces_one_left_by_kill_9(directory):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(
        [sys.executable, "-c", HOLDER, directory], start_new_session=True, **pipes
    ) as holder:
        assert holder.stdout.readline() == b"running\n"
        os.killpg(holder.pid, signal.SIGINT)
        assert holder.stdout.readline() == b"draining\n"
        await execute(running_postgres(directory).admin, "INSERT INTO notes VALUES ('drained')")
        left = record_of(directory)
        holder.kill()

    async with embedded_postgres(directory) as urls:
        assert record_of(directory)["pid"] != left["pid"]
        assert not Path(left["scratch"]).exists()
        assert await ask(urls.admin, "SELECT count(*) FROM notes WHERE note = 'drained'") == 1


async def test_a_server_that_is_killed_comes_back_with_its_commits(directory):
    async with embedded_postgres(directory) as urls, await Database.open(urls.admin) as db:
        await execute(urls.admin, "INSERT INTO notes VALUES ('committed')")
        killed = record_of(directory)["pid"]
        os.kill(killed, signal.SIGKILL)
        async with asyncio.timeout(60):
            while record_of(directory)["pid"] == killed or not await has_commit(db):
                await asyncio.sleep(0.05)


async def has_commit(db):
    try:
        async with db.connection() as connection:
            return await connection.fetchval("SELECT true FROM notes WHERE note = 'committed'")
    except Unavailable:
        return False


async def test_a_copy_of_the_directory_starts_beside_the_original(directory):
    copy = directory.with_name("copy")
    shutil.copytree(directory, copy)
    async with embedded_postgres(directory) as original:
        for name in ("server.json", "data/postmaster.pid"):  # As in a copy that was taken while it ran.
            shutil.copy(directory / name, copy / name)
        async with embedded_postgres(copy) as copied:
            assert await ask(copied.admin, "SELECT 1") == await ask(original.admin, "SELECT 1") == 1


async def test_a_server_that_cannot_start_says_why(directory):
    settings = directory / "data/postgresql.auto.conf"
    settings.write_text("no_such_setting = 1\n")
    with pytest.raises(Unavailable, match=r"it did not start: .*no_such_setting"):
        async with embedded_postgres(directory):
            pass
    settings.write_text("")


@as_root
async def test_under_root_it_runs_from_a_closed_home_and_cannot_read_the_key(tmp_path, monkeypatch):
    tmp_path.chmod(0o700)
    binaries.copy_binaries(tmp_path / "venv")
    monkeypatch.setattr(binaries, "_site_packages", lambda: tmp_path / "venv")
    (tmp_path / "signing.key").write_text("secret")

    async with embedded_postgres(tmp_path / "postgres") as urls:
        await execute(urls.admin, "DO 'BEGIN END'")
        for path in (tmp_path / "signing.key", "../../signing.key", "../logins.json"):
            with pytest.raises(asyncpg.InsufficientPrivilegeError):
                await ask(urls.admin, f"SELECT pg_read_file('{path}')")

        nobody, process = pwd.getpwnam("nobody"), Path(f"/proc/{record_of(tmp_path / 'postgres')['pid']}")
        assert process.stat().st_uid == nobody.pw_uid
        as_nobody = {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
        listing = subprocess.run(["ls", f"{process}/cwd/"], capture_output=True, cwd="/", **as_nobody)
        assert b"Permission denied" in listing.stderr
    assert tmp_path.stat().st_mode & 0o777 == 0o700
    shutil.rmtree(tmp_path)
