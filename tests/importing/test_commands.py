"""`import` and `export`, as processes against a service."""

import csv
import io
import json

import pytest

from tests.support.api import added, created, event, granted, revoked
from tests.support.importing import write
from tests.support.processes import run_command

pytestmark = pytest.mark.slow

LISTING = """\
/lab/atlas:
        ACL - ann#lab:own   ben#lab:read_object
        Inheritance - Enabled
  notes.txt
        ACL - ann#lab:own   ben#lab:read_object
"""
HISTORY = [
    created("ann", "=cmd()", name=" 'odd', \"name\" ", occurred_at="2023-01-01T00:00:00+01:00"),
    granted("ann", "=cmd()", "ben", "read", "write", note="two\r\nlines; é", context={"ticket": "-7"}),
    granted("cy", "=cmd()", "cy", "manage", id="refused"),
    event("acl.replaced", "ann", resource="=cmd()", acl=[]),
    event("inheritance.changed", "ann", resource="=cmd()", inherit=False),
    added("system", "group:lab", "dee"),
    granted("ann", "=cmd()", "group:lab", "read"),
]


def command(ledger, name, *arguments, **options):
    service = {"ACL_LEDGER_URL": ledger.url, "ACL_LEDGER_TOKEN": ledger.token}
    return run_command(name, ledger.name, *arguments, env=service, **options)


def lines(events):
    return "".join(json.dumps(each) + "\n" for each in events)


@pytest.fixture(scope="module")
async def filled(api):
    ledger = await api.new_ledger()
    await ledger.submit(*HISTORY)
    return ledger


async def test_a_listing_on_standard_input_is_reconciled_each_night(api):
    ledger = await api.new_ledger(rules="irods", mode="record")
    first = await command(ledger, "import", "-", "--taken-at", "1 March 2024", given=LISTING)
    assert (
        first.out
        == "Logged 5 events from irods: 5 applied, 0 flagged, 0 refused; 0 late, 0 already logged.\n"
    )

    edited = LISTING.removesuffix("   ben#lab:read_object\n")
    dry_run = await command(ledger, "import", "-", "--dry-run", given=edited)
    assert json.loads(dry_run.out.splitlines()[0])["type"] == "permission.revoked"
    assert await ledger.size() == 6

    second = await command(ledger, "import", "-", "--json", given=edited)
    assert json.loads(second.out)["logged"] == 1
    assert not await ledger.allows("ben#lab", "read", "/lab/atlas/notes.txt")
    assert await ledger.allows("ben#lab", "read", "/lab/atlas/notes.txt", at="2024-03-02T00:00:00Z")


async def test_a_dump_needs_a_ledger_with_its_rules(filled):
    result = await command(filled, "import", "-", given=LISTING)
    assert (result.status, "--rules irods" in result.err) == (2, True)


async def test_a_long_file_is_checked_whole_and_then_resumes_where_it_stopped(api, tmp_path):
    ledger = await api.new_ledger()
    events = [
        created("ann", "doc"),
        *[granted("ann", "doc", "ben", "read"), revoked("ann", "doc", "ben")] * 1300,
    ]
    await command(ledger, "import", write(tmp_path / "start.jsonl", lines(events[:100])))

    bad = await command(
        ledger, "import", write(tmp_path / "all", lines([*events, granted("ann", "doc", "ben", "fly")]))
    )
    assert (bad.status, await ledger.size()) == (2, 101)
    assert "all, line 2602: allow: 'fly' is not one of" in bad.err

    good = await command(ledger, "import", write(tmp_path / "all", lines(events)))
    assert good.out.endswith("2,501 applied, 0 flagged, 0 refused; 0 late, 100 already logged.\n")
    assert await ledger.size() == 2602


async def test_late_refused_and_repeated_events_are_counted(api):
    ledger = await api.new_ledger()
    await ledger.apply(created("ann", "doc", id="a"))
    late = granted("ann", "doc", "ben", "read", occurred_at="2020-01-01T00:00:00Z")

    result = await command(
        ledger,
        "import",
        "-",
        given=lines([created("ann", "doc", id="a"), late, revoked("ben", "doc", "ben")]),
    )
    assert result.out.endswith("1 applied, 0 flagged, 1 refused; 1 late, 1 already logged.\n")
    assert "standard input, line 2: late" in result.err
    assert "standard input, line 3: refused (forbidden): " in result.err

    clash = await command(ledger, "import", "-", given=lines([late, created("ann", "other", id="a")]))
    assert (clash.status, "standard input, line 2: id: 'a' was used before" in clash.err) == (2, True)


async def test_a_token_that_only_submits_can_import_a_small_file_of_events(api):
    ledger = await api.new_ledger()
    result = await command(await ledger.with_new_token("submit"), "import", "-", given=lines(HISTORY[:2]))
    assert (result.status, await ledger.size()) == (0, 3)


@pytest.mark.parametrize("name", ["history.csv", "history.jsonl"])
async def test_an_exported_history_imports_again(api, filled, tmp_path, name):
    await command(filled, "export", "--output", tmp_path / name)
    copy = await api.new_ledger()
    assert (await command(copy, "import", tmp_path / name)).status == 0

    async def history(ledger):
        own = ("id", "occurred_at", "recorded_at")
        items = await ledger.pages("events", "events", after=0)
        return [{field: value for field, value in item.items() if field not in own} for item in items]

    assert await history(copy) == await history(filled)


async def test_an_event_that_was_refused_never_takes_effect_in_a_copy(api, filled):
    copy = await api.new_ledger(mode="record")
    result = await command(copy, "import", "-", given=(await command(filled, "export", "--after", 0)).out)
    assert "line 3: skipped an event that its own ledger refused" in result.err
    assert await copy.pages("events", "events", actor="user:cy") == []


async def test_who_is_exported_with_formulas_as_text(filled):
    result = await command(filled, "export", "who", "--resource", "=cmd()", "--at", 2, "--format", "csv")
    assert list(csv.reader(io.StringIO(result.out))) == [
        ["resource", "action", "user", "open_to", "position"],
        ["'=cmd()", "read", "user:ann", "", "2"],
        ["'=cmd()", "read", "user:ben", "", "2"],
    ]


async def test_reports_are_exported(filled):
    holdings = await command(filled, "export", "holdings", "--principal", "user:dee", "--action", "read")
    assert [json.loads(line)["resource"] for line in holdings.out.splitlines()] == ["=cmd()"]
    violations = await command(filled, "export", "violations", "--format", "ocsf")
    assert json.loads(violations.out)["status"] == "Failure"


async def test_a_failed_export_leaves_the_earlier_file(filled, tmp_path):
    path = write(tmp_path / "who.csv", "earlier")
    result = await command(filled, "export", "who", "--resource", "nothing", "--output", path)
    assert (result.status, path.read_text(), len(list(tmp_path.iterdir()))) == (2, "earlier", 1)
