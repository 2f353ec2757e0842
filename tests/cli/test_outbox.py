import asyncio
import json

import pytest

from ledger.cli import command
from ledger.model.errors import Invalid, NotFound
from ledger.outbox.table import outbox_sql
from tests.support.api import created, granted, revoked
from tests.support.outbox import emit
from tests.support.processes import run_command


@pytest.fixture
def outbox_command(application_database, capsys):
    """Runs `acl-ledger outbox ARGUMENTS` in this process, and gives its exit status and its output."""

    async def run(*arguments):
        words = ["outbox", *map(str, arguments), "--outbox", application_database]
        status = await asyncio.to_thread(command().main, words, standalone_mode=False)
        return status or 0, capsys.readouterr().out

    return run


async def test_an_event_that_is_set_aside_can_be_seen_corrected_and_sent_again(
    application, application_database, api, outbox_command
):
    ledger = await api.new_ledger(mode="record")
    env = {
        "ACL_LEDGER_URL": api.url,
        "ACL_LEDGER_TOKEN": api.token,
        "ACL_LEDGER_OUTBOX": application_database,
    }
    mistyped = [granted("ann", "plan", user, "raed\x1b[2J") for user in ("bob", "cy")]
    await emit(application, ledger, created("ann", "plan"), *mistyped, revoked("ann", "plan", "bob"))

    first = await run_command("relay", ledger.name, "--once", env=env)
    assert (first.status, first.out) == (1, "2 delivered, of which 0 refused; 2 set aside.\n")
    assert "is set aside: allow" in first.err

    status, table = await outbox_command("status")
    assert status == 1
    assert "is not one of read, write" in table
    assert "\x1b" not in table
    bobs, cys = json.loads((await outbox_command("status", "--json"))[1])["set_aside"]
    assert bobs["event"] == json.loads(json.dumps(mistyped[0]))

    corrected = json.dumps(granted("ann", "plan", "bob", "read"))
    with pytest.raises(Invalid, match="exactly one number"):
        await outbox_command("retry", "--event", corrected)
    with pytest.raises(Invalid, match="not valid JSON"):
        await outbox_command("retry", bobs["number"], "--event", corrected[:-1])
    await outbox_command("retry", bobs["number"], "--event", corrected)
    with pytest.raises(NotFound, match="nothing was changed"):
        await outbox_command("discard", cys["number"], bobs["number"])
    assert await outbox_command("discard", cys["number"]) == (0, "1 discarded.\n")

    second = await run_command("relay", ledger.name, "--once", env=env)
    assert (second.status, second.out) == (0, "1 delivered, of which 0 refused; 0 set aside.\n")
    assert (await outbox_command("status"))[0] == 0
    (grant,) = await ledger.pages("events", "events", type="permission.granted")
    assert grant["occurred_at"] == bobs["committed_at"]


async def test_retry_without_numbers_takes_all_that_are_set_aside(application, api, outbox, outbox_command):
    await emit(application, api.ledger("docs"), "one", "two", "three")
    for event in await outbox.take("docs", 2):
        await outbox.set_aside(event, "is no event")
    assert await outbox_command("retry") == (0, "2 put back for the relay.\n")
    assert [event.json for event in await outbox.take("docs", 10)] == ['"one"', '"two"', '"three"']


def test_the_sql_is_printed_for_a_migration_of_ones_own(capsys):
    command().main(["outbox", "sql"], standalone_mode=False)
    assert capsys.readouterr().out == outbox_sql()
