import json

import pytest

from tests.support.api import created, granted, revoked
from tests.support.nodes import running_node
from tests.support.postgres import execute
from tests.support.processes import run_command

pytestmark = pytest.mark.slow


async def filled(api):
    ledger = await api.new_ledger()
    await ledger.apply(
        created("ann", "doc"), granted("ann", "doc", "bob", "read"), revoked("ann", "doc", "bob")
    )
    assert await ledger.allows("bob", "read", "doc", at=2)
    return ledger


async def test_rebuild_works_through_the_service(node):
    ledger, flags = await filled(node.api), ("--url", node.api.url, "--token", node.api.token)
    await execute(node.database.admin, "DELETE FROM projections.history_terms")
    assert (await ledger.call("GET", "events", resource="doc")).status == 503

    result = await run_command("rebuild", "history", *flags)
    assert [line.split() for line in result.out.splitlines()][1:] == [
        ["system", "history", "3", "0", "ok"],
        [ledger.name, "history", "4", "0", "ok"],
    ]
    assert len((await ledger.get("events", resource="doc"))["events"]) == 3
    status = json.loads((await run_command("status", "--ledger", ledger.name, "--json", *flags)).out)
    assert [(each["name"], each["live"]["size"]) for each in status["projections"]] == [
        ("acl", 4),
        ("history", 4),
    ]


async def test_rebuild_does_the_work_itself_if_no_service_runs(database, tmp_path):
    async with running_node(database, tmp_path) as node:
        name = (await filled(node.api)).name
    await execute(database.admin, "DELETE FROM projections.acl_rows")

    result = await run_command("rebuild", "--data-dir", tmp_path, "--database", database.projector)
    assert (result.status, result.err) == (0, "")
    async with running_node(database, tmp_path, projector=False) as node:
        assert await node.api.ledger(name).allows("bob", "read", "doc", at=2)


async def test_only_an_admin_rebuilds_and_only_what_exists(api):
    ledger = await api.new_ledger()
    assert (await (await ledger.with_new_token("audit")).call("POST", "projections/rebuild")).status == 403
    reply = await ledger.call("POST", "projections/rebuild", projection="acls")
    assert (reply.status, reply.detail) == (422, "projection: 'acls' is not one of acl, history")


async def test_status_says_that_no_projector_has_run(node_without_projector):
    api = node_without_projector.api
    done = await run_command("status", "--url", api.url, "--token", api.token)
    assert done.out.splitlines()[1].split() == ["system", "all", "0", "not", "begun"]
    assert done.err.startswith("No projector is running")
