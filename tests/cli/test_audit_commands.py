"""`spans`, `diff`, `preview` and `report` as commands."""

import asyncio
import json

import pytest

from tests.support.api import created, granted
from tests.support.auditing import ledger_with
from tests.support.processes import run_command

pytestmark = pytest.mark.slow


async def run(api, *arguments, given=""):
    return await run_command(
        *arguments, env={"ACL_LEDGER_URL": api.url, "ACL_LEDGER_TOKEN": api.token}, given=given
    )


async def test_json_joins_every_page_and_a_date_includes_its_midnight(api):
    ledger = await api.new_ledger()
    await ledger.apply(*(created("ann", f"d{n}", occurred_at="2024-05-01T00:00:00Z") for n in range(1100)))
    diff, report, spans = await asyncio.gather(
        run(ledger, "diff", ledger.name, "--from", "2024-05-01", "--json"),
        run(ledger, "report", ledger.name, "--action", "read", "--json"),
        run(ledger, "spans", ledger.name, "ann", "read", "d0", "--json"),
    )
    diff, report = json.loads(diff.out), json.loads(report.out)
    assert (len(diff["gained"]), diff["next"], diff["from"], diff["to"]) == (1100, None, 0, 1100)
    assert list(report) == ["holdings", "public", "unmanaged", "violations"]
    assert (len(report["holdings"]["holdings"]), report["holdings"]["next"]) == (1100, None)
    assert json.loads(spans.out) == await ledger.get(
        "spans", principal="user:ann", action="read", resource="d0"
    )


async def test_a_preview_exits_with_1_if_an_event_would_be_refused(api):
    ledger = await ledger_with(api, "ann created doc kind=file")
    given = json.dumps([granted("ann", "doc", "bob", "read"), granted("bob", "doc", "cy", "read")])
    result = await run(ledger, "preview", ledger.name, "--json", given=given)
    assert (result.status, json.loads(result.out)["diff"]["gained"]) == (
        1,
        [{"user": "user:bob", "resource": "doc"}],
    )
    assert await ledger.size() == 2


async def test_a_report_says_what_a_bound_token_is_not_shown(api):
    ledger = await ledger_with(api, "ann created doc kind=file")
    ann = await ledger.with_new_token("audit", ledger=ledger.name, user="user:ann")
    result = await run(ann, "report", ledger.name)
    assert result.status == 0
    assert "owner of doc" in result.out
    assert "is not shown to a token that is bound to a user" in result.out
