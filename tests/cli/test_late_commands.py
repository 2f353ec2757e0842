"""The commands and the client, on a ledger whose events arrived out of order."""

import asyncio
import json

import pytest

from ledger.client import Dated
from ledger.service.live_ledger import LiveLedger
from tests.support.api import created, granted, revoked, updated
from tests.support.feeds import day, settled
from tests.support.metrics import scrape
from tests.support.processes import run_command

pytestmark = pytest.mark.slow

BOB = ("user:bob", "read", "doc")


@pytest.fixture(scope="module")
async def ledger(api):
    """Bob could read and write from day 10 to day 20. His grant came last, at position 4."""
    ledger = await api.new_ledger(mode="record")
    await ledger.submit(
        created("ann", "doc", occurred_at=day(0)),
        updated("bob", "doc", occurred_at=day(12)),
        revoked("ann", "doc", "bob", occurred_at=day(20)),
        granted("ann", "doc", "bob", "write", occurred_at=day(10)),
    )
    await settled(ledger)
    return ledger


async def run(ledger, command, *arguments):
    return await run_command(command, ledger.name, *arguments, "--url", ledger.url, "--token", ledger.token)


async def listed(items):
    return [item async for item in items]


async def test_every_method_that_takes_a_time_takes_known_at_and_notes_what_it_rests_on(client, ledger):
    at = day(15)
    questions = {
        "check": lambda docs, **known: docs.check(*BOB, at=at, **known),
        "explain": lambda docs, **known: docs.explain(*BOB, at=at, **known),
        "checks": lambda docs, **known: docs.checks([BOB], at=at, **known),
        "acl": lambda docs, **known: docs.acl("doc", at=at, **known),
        "open_to": lambda docs, **known: docs.open_to("read", "doc", at=at, **known),
        "who": lambda docs, **known: listed(docs.who("read", "doc", at=at, **known)),
        "what": lambda docs, **known: listed(docs.what("user:bob", "read", at=at, **known)),
        "spans": lambda docs, **known: listed(docs.spans(*BOB, **known)),
        "diff": lambda docs, **known: listed(docs.diff("read", day(5), at, **known)),
        "holdings": lambda docs, **known: listed(docs.holdings(at=at, **known)),
        "public": lambda docs, **known: listed(docs.public(at=at, **known)),
        "unmanaged": lambda docs, **known: listed(docs.unmanaged(at=at, **known)),
        "violations": lambda docs, **known: listed(docs.violations(at=at, **known)),
    }
    docs = client.ledger(ledger.name)
    for name, ask in questions.items():
        now, before = Dated(), Dated()
        await ask(docs.noting(now))
        await ask(docs.noting(before), known_at=3)
        assert (now, before) == (Dated(known_at=5, restated=True), Dated(known_at=3)), name


async def test_a_bare_answer_about_the_present_is_known_to_be_pending(client, ledger, monkeypatch):
    monkeypatch.setattr(LiveLedger, "is_pending", True)
    basis = Dated()
    assert await listed(client.ledger(ledger.name).noting(basis).who("read", "doc")) == ["user:ann"]
    assert basis == Dated(pending=True)
    result = await run(ledger, "what", "ann", "--json")
    assert (json.loads(result.out)["pending"], result.err[:8]) == (True, "Pending:")


async def test_the_clients_history_has_restated_verdicts(client, ledger):
    docs = client.ledger(ledger.name)
    (edit,) = await listed(docs.events(outcome="flagged", restate=True, limit=1, consistency="fresh"))
    assert (edit.position, edit.restated.outcome) == (2, "applied")
    assert await docs.event(2, restate=True) == edit
    assert (await docs.event(2, restate=True, known_at=3)).restated is None
    assert (await anext(docs.stream(after=0, late=True, consistency="cached"))).position == 4


async def test_a_restated_answer_says_how_to_cite_it(ledger):
    now, before = await asyncio.gather(
        run(ledger, "check", *BOB, "--at", day(15)),
        run(ledger, "who", "read", "doc", "--at", day(15), "--known-at", 3, "--json"),
    )
    assert (now.out, now.err.partition("give ")[2]) == ("allowed\n", f"--at {day(15)} --known-at 5\n")
    assert before.err == ""
    assert json.loads(before.out) == await ledger.get(
        "who", action="read", resource="doc", at=day(15), known_at=3
    )


async def test_every_section_of_a_report_is_about_what_happened(ledger):
    then, now = await asyncio.gather(
        run(ledger, "report", "--at", day(15), "--json"), run(ledger, "report", "--json")
    )
    for section, page in json.loads(then.out).items():
        assert page == await ledger.get(f"report/{section}", at=day(15))
    assert json.loads(now.out)["violations"]["events"] == []


async def test_history_shows_a_late_entry_at_its_time_and_a_verdict_as_restated(ledger):
    history, export = await asyncio.gather(
        run(ledger, "history", "--after", 1), run(ledger, "export", "--late", "--format", "ocsf")
    )
    _, edit, _, grant, correction = history.out.splitlines()
    assert edit.endswith("[restated as applied]")
    assert (grant.split()[1], grant.split()[-1]) == (day(10), "[late]")
    assert correction.endswith("a correction for late entries (4)")
    assert json.loads(export.out)["time"] == 1_736_553_600_000  # Day 10.


async def test_the_commands_and_the_metrics_tell_what_is_pending_and_refused(api, monkeypatch):
    monkeypatch.setattr(LiveLedger, "is_pending", True)
    ledger = await api.new_ledger(mode="record")
    await ledger.submit(updated("ann", "lost"), updated("ann", "gone"))
    service = ("--url", api.url, "--token", api.token)
    status = ("status", "--ledger", ledger.name, *service)
    *tables, document = await asyncio.gather(
        run_command("ledgers", *service), run_command(*status), run_command(*status, "--json")
    )
    for table in tables:
        assert f"{ledger.name}: pending." in table.err
        assert f"{ledger.name}: refusals: 2." in table.err
    assert json.loads(document.out)["ledgers"] == [{"name": ledger.name, "pending": True, "refusals": 2}]
    metrics = (await scrape(api)).text
    assert f'acl_ledger_pending{{ledger="{ledger.name}"}} 1.0' in metrics
    assert f'acl_ledger_refusals{{ledger="{ledger.name}"}} 2.0' in metrics


async def test_a_right_is_added_by_a_command(api):
    ledger = await api.new_ledger()
    result = await run(ledger, "add-right", "comment", "--implies", "read", "--implied-by", "write")
    rights = (await ledger.get())["rights"]
    assert (result.status, rights["comment"], rights["write"]) == (0, ["read"], ["read", "comment"])
