import json

from tests.support.api import created, granted, updated
from tests.support.processes import Process, run_command


def history(ledger, *flags):
    return "history", ledger.name, "--url", ledger.url, "--token", ledger.token, *flags


async def test_history_is_a_table_of_sentences_in_which_text_stays_text(api):
    ledger, then = await api.new_ledger(), {"occurred_at": "2020-01-01T09:30:00Z"}
    await ledger.submit(
        created("ann", "doc", **then),
        granted("ann", "doc", "bob", "read", **then),
        granted("ann", "doc", "bob", "write", note="T-1\n\x1b[2J", **then),
        updated("ann", "lost", **then),
    )
    header, grant, refusal = (
        await run_command(*history(ledger, "--after", 2, "--actor", "ann"))
    ).out.splitlines()
    assert header.split() == ["POSITION", "TIME", "OUTCOME", "TYPE", "WHAT"]
    assert grant.endswith(
        r"permission.granted   user:ann gave user:bob write on doc; before: read [T-1\u000a\u001b[2J]"
    )
    assert "user:ann tried to edit lost [not_found: " in refusal


async def test_json_is_one_document_with_every_page(api):
    ledger = await api.new_ledger()
    await ledger.apply(created("ann", "doc"), *[updated("ann", "doc")] * 1100)
    printed = json.loads((await run_command(*history(ledger, "--json", "--order", "desc"))).out)
    assert printed["events"] == await ledger.pages("events", "events", order="desc", limit=1000)


async def test_follow_begins_with_the_last_entries_and_goes_on(api):
    ledger = await api.new_ledger()
    await ledger.apply(*(created("ann", name) for name in "abc"))
    async with Process(*history(ledger, "--follow", "--limit", 2, "--json")) as following:
        await following.line_with('"position":3')
        await ledger.apply(created("ann", "d"))
        await following.line_with('"position":4')
        assert [json.loads(line)["resource"] for line in following.output.splitlines()] == ["b", "c", "d"]
