"""URLs as psql takes them, against a server that has TLS and SCRAM, as hosted ones do."""

import os
import pwd
import shutil
import tempfile
from contextlib import aclosing
from pathlib import Path

import pytest

from ledger.model.errors import Invalid, Unavailable
from ledger.store.database import Database
from ledger.store.urls import parse_url
from tests.fixtures.postgres import PROGRAMS
from tests.support.certificates import write_certificate
from tests.support.clusters import Clusters
from tests.support.postgres import execute
from tests.support.processes import eventually

WITH_TLS = PROGRAMS or max(Path("/usr/lib/postgresql").glob("*/bin"), default=None)
PASSWORD = "a+b?c#d"
FACTS = "SELECT current_user || ' ' || ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()"


@pytest.fixture(scope="module")
async def server():
    if WITH_TLS is None:
        pytest.skip("the embedded PostgreSQL has no TLS, and no other is installed")
    async with aclosing(Clusters(WITH_TLS)) as clusters:
        server = await clusters.primary(fsync="off")
        server.certificate = write_certificate(pem := server.data / "server.pem")
        pem.chmod(0o600)
        shutil.chown(pem, server.data.owner())
        for setting in ("ssl_cert_file = 'server.pem'", "ssl_key_file = 'server.pem'", "ssl = on"):
            await execute(server.url, f"ALTER SYSTEM SET {setting}")
        await execute(server.url, f"CREATE ROLE app LOGIN PASSWORD '{PASSWORD}'; SELECT pg_reload_conf()")

        async def has_tls():
            return await ask(server.url) == "postgres true"

        await eventually(has_tls)
        server.login = f"postgresql://app:{PASSWORD}@127.0.0.1:{server.port}/postgres"
        yield server


async def ask(url, sql=FACTS):
    async with await Database.open(url) as db, db.connection() as connection:
        return await connection.fetchval(sql)


@pytest.mark.parametrize(
    "query",
    [
        "sslmode=require&channel_binding=require",
        "channel_binding=prefer&gssencmode=disable&sslsni=1&sslcertmode=allow&sslcompression=0",
        "sslrootcert=system",
        "ssl=true&fallback_application_name=x&client_encoding=auto&load_balance_hosts=random",
        "connect_timeout=-1&keepalives_idle=30&target_session_attrs=read-write",
    ],
)
async def test_libpqs_options_are_taken(server, monkeypatch, query):
    monkeypatch.setenv("SSL_CERT_FILE", server.certificate)
    assert await ask(f"{server.login}?{query}") == "app true"


async def test_the_query_outranks_the_rest_and_a_plus_is_a_plus(server):
    query = f"user=app&password={PASSWORD}&hostaddr=127.0.0.1&port={server.port}&dbname=postgres"
    assert await ask(f"postgres://other:wrong@localhost:{server.port}/other?{query}") == "app true"
    for options in ("-c%20work_mem%3D8MB", "-c+work_mem%3D8MB"):
        assert await ask(f"{server.login}?options={options}", "SHOW work_mem") == "8MB"


@pytest.mark.parametrize(
    ("query", "advice"),
    [("sslrootcert=system", ""), ("channel_binding=require", "name its CA in sslrootcert")],
)
async def test_a_certificate_that_no_ca_vouches_for_is_refused(server, monkeypatch, tmp_path, query, advice):
    monkeypatch.setenv("SSL_CERT_FILE", write_certificate(tmp_path / "other.pem"))
    with pytest.raises(Unavailable, match=f"certificate verify failed.*{advice}"):
        await ask(f"{server.login}?{query}")


@pytest.mark.parametrize(
    "query",
    [
        "require_auth=scram-sha-256",
        "gssencmode=require",
        "channel_binding=require&sslmode=disable",
        "channel_binding=perhaps",
        "sslrootcert=system&sslmode=require",
        "sslrootcert=/nonexistent/ca.pem&sslmode=verify-ca",
        "hostaddr=127.0.0.1&sslmode=verify-full",
    ],
)
def test_a_protection_that_cannot_be_given_is_refused_by_name(query):
    with pytest.raises(Invalid, match=f"^database: .*{query.partition('=')[0]}"):
        parse_url(f"postgresql://me@host.invalid/db?{query}")


@pytest.mark.parametrize(
    ("url", "addresses"),
    [
        ("postgresql://[::1]:1,b", ["host=%5B%3A%3A1%5D&port=1", "host=b"]),
        ("postgresql://a,b?port=1", ["host=a&port=1", "host=b&port=1"]),
        ("postgresql://a:1?host=::1", ["host=%5B%3A%3A1%5D&port=1"]),
        ("postgresql://%2Frun%2Fpg", ["host=%2Frun%2Fpg"]),
        ("postgresql://a:1?user=me@b", ["user=me%40b&host=a&port=1"]),
    ],
)
def test_each_host_gets_its_port(url, addresses):
    assert parse_url(url).by_host == [f"postgresql://?{each}" for each in addresses]


async def test_a_home_that_cannot_be_entered_counts_as_empty(server, monkeypatch):
    """systemd's ProtectHome makes it so."""
    await ask(server.login)  # Whatever is imported late is imported by now.
    own_user = os.geteuid()
    with tempfile.TemporaryDirectory(dir="/tmp") as home:
        Path(home).chmod(0)
        monkeypatch.setenv("HOME", home)
        os.seteuid(own_user or pwd.getpwnam("nobody").pw_uid)  # Nothing is closed to root.
        try:
            assert await ask(server.login) == "app true"
        finally:
            os.seteuid(own_user)
