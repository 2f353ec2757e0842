"""The README, the tutorial and each how-to work as they are written."""

import shutil
import subprocess
from contextlib import AsyncExitStack
from datetime import date

import msgspec
import pytest
from aiohttp.test_utils import unused_port

from ledger.client import AsyncClient
from ledger.demo import data
from ledger.demo.review import hold_review
from tests.support.following import reading
from tests.support.pages import ROOT
from tests.support.postgres import execute, with_database
from tests.support.receivers import SECRET, receiving

pytestmark = pytest.mark.slow

HOW_TO = ROOT / "docs/how-to"
SYSTEMS = ("arvados", "cedar", "cloud-pipeline", "enonic", "irods")
ON_THE_DEMO = ("investigate", "check-leavers", "review-access")
IN_PRODUCTION = ("run-in-production", "back-up-and-restore", "erase-a-person", "rotate-the-key")

APPLICATION_TABLES = """
    CREATE TABLE documents (id, owner) AS VALUES ('plan', 'ann'), ('unshared', 'cy');
    CREATE TABLE shares (document, username, permission) AS VALUES ('plan', 'bob', 'write');
    CREATE TABLE members (team, username) AS VALUES ('finance', 'cy');
"""
A_LEDGER_IN_USE = """
    VKEY=$(acl-ledger create acme | grep -o 'acl-ledger/.*')
    acl-ledger submit acme '{"type": "resource.created", "actor": "user:u17",
        "resource": "plans", "kind": "file"}'
"""

needs_programs = pytest.mark.skipif(
    not (shutil.which("psql") and shutil.which("curl")), reason="needs psql, curl"
)


@pytest.fixture
async def new_reader(tmp_path, light_client):
    """Starts a reader who has the examples, and whose service would listen on a free port."""
    async with AsyncExitStack() as stack:

        async def start(**variables):
            home = tmp_path / "home"
            shutil.copytree(ROOT / "examples", home / "examples")
            port = unused_port()
            variables = {"ACL_LEDGER_PORT": port, "PYTHONPATH": light_client, **variables}
            replacing = {":8470": f":{port}", "/var/lib/acl-ledger": home / "data"}
            return await stack.enter_async_context(reading(home, variables, replacing))

        yield start


@pytest.fixture
async def demo(node):
    """A node with the demo's year, which ends on the day that the pages give."""
    ledger = await node.api.new_ledger(data.LEDGER, rules=data.RULES, mode=data.MODE)
    end = date(2026, 1, 5)
    await ledger.submit(*msgspec.to_builtins([*data.year_of_events(end), data.late_event(end)]))
    async with AsyncClient(node.api.url, node.api.token) as client:
        await hold_review(client, node.api.url)
    return node


def finding(node):
    return {"ACL_LEDGER_URL": node.api.url, "ACL_LEDGER_TOKEN": node.api.token}


def test_no_how_to_is_left_out():
    followed = {*SYSTEMS, *ON_THE_DEMO, *IN_PRODUCTION, "connect-an-application", "be-warned", "upgrade"}
    assert {page.stem for page in HOW_TO.iterdir()} == followed


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md"])
async def test_a_newcomer_needs_only_the_installed_product(page, new_reader):
    reader = await new_reader()
    await reader.follow(ROOT / page)


@pytest.mark.parametrize("system", SYSTEMS)
async def test_each_system_is_connected_from_its_sample(system, new_reader, shared_node):
    reader = await new_reader(**finding(shared_node))
    await reader.prepare(f"cd examples/{system}")
    await reader.follow(HOW_TO / f"{system}.md")


@needs_programs
async def test_an_application_is_connected(new_reader, node, databases):
    await execute(url := await databases.empty(), APPLICATION_TABLES)
    reader = await new_reader(ACL_LEDGER_OUTBOX=url, **finding(node))
    await reader.follow(HOW_TO / "connect-an-application.md")


async def test_the_bookkeeping_example_is_connected(new_reader, node, databases):
    reader = await new_reader(BOOKS_DATABASE=await databases.empty(), **finding(node))
    await reader.prepare("cd examples/bookkeeping")
    await reader.follow(ROOT / "examples/bookkeeping/README.md")


@pytest.mark.parametrize("name", ON_THE_DEMO)
async def test_an_auditor_gets_the_answers_shown(name, new_reader, demo):
    reader = await new_reader(**finding(demo))
    await reader.follow(HOW_TO / f"{name}.md")


async def test_both_receivers_are_warned(new_reader, demo):
    async with receiving() as siem, receiving() as chat:
        receivers = {"SIEM_URL": siem.url, "SIEM_SECRET": SECRET, "SLACK_WEBHOOK_URL": chat.url}
        reader = await new_reader(**receivers, **finding(demo))
        await reader.follow(HOW_TO / "be-warned.md")
    assert [message["type"] for message in siem.messages()] == ["alert.public"]
    assert [b"/research/roadmap" in body for body, _ in chat.taken] == [True]


@needs_programs
async def test_an_operator_sets_up_restores_erases_and_rotates(new_reader, clusters):
    server = await clusters.primary(fsync="off")
    reader = await new_reader(
        PGHOST="127.0.0.1", PGPORT=server.port, PGUSER="postgres", PGPASSWORD=server.password
    )
    await reader.prepare(f"SERVICE_PASSWORD=one PROJECTOR_PASSWORD=two SERVER=127.0.0.1:{server.port}")
    await reader.prepare(f"ADMIN_URL={with_database(server.url, 'ledger')}")
    await reader.follow(HOW_TO / f"{IN_PRODUCTION[0]}.md")
    await reader.prepare(A_LEDGER_IN_USE)
    await reader.prepare("acl-ledger names set acme user:u17 'Ann Lee' --alias ann@example.com")
    for name in IN_PRODUCTION[1:]:
        await reader.follow(HOW_TO / f"{name}.md")


@needs_programs
async def test_the_last_release_is_upgraded(new_reader, old_release, databases, tmp_path):
    url = await databases.empty()
    reader = await new_reader(ADMIN_URL=url, ACL_LEDGER_DATABASE=url, ACL_LEDGER_DATA_DIR=tmp_path / "node")
    await reader.prepare(f"""
        PYTHONPATH={old_release.source} python -P -m ledger serve & NODE=$!
        curl -fsS --retry 60 --retry-delay 1 --retry-all-errors http://127.0.0.1:$ACL_LEDGER_PORT/readyz
    """)
    await reader.prepare(A_LEDGER_IN_USE)
    await reader.follow(HOW_TO / "upgrade.md")


@pytest.mark.skipif(shutil.which("systemd-analyze") is None, reason="needs systemd")
def test_systemd_accepts_the_unit(tmp_path):
    unit = (ROOT / "examples/production/acl-ledger.service").read_text()
    (path := tmp_path / "acl-ledger.service").write_text(
        unit.replace("/opt/acl-ledger/bin/acl-ledger", "/bin/true")
    )
    done = subprocess.run(["systemd-analyze", "verify", path], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
