"""What the pages say about the demo's year."""

from datetime import UTC, datetime, timedelta

import aiohttp
import pytest

from ledger.console import page_context
from ledger.model.errors import Tampered, Unavailable
from ledger.proofs.note import Verifier
from ledger.proofs.receipt import check_receipts
from ledger.service.queries import history
from ledger.store.guards import GuardAudit
from ledger.wire.witnesses import WitnessInfo
from projections.engine import builds
from tests.support.api import added, created, granted
from tests.support.console import app_with_console
from tests.support.nodes import running_node

PAYROLL, LEAK = "/finance/payroll", "2024-06-19"


@pytest.fixture
async def auditor(visitor, demo_ledger):
    return await visitor(demo_ledger)


async def test_the_overview_counts_outcomes_up_to_its_time(auditor):
    assert "2 flagged 3 refused" in (await auditor.ok()).text
    assert "1 flagged 1 refused" in (await auditor.ok(at=LEAK)).text
    assert "History is up to date" in (await auditor.ok()).text


async def test_access_is_shown_with_its_route_and_its_grant(auditor):
    page = await auditor.ok("access", id=PAYROLL, at=LEAK, q="ELIF")
    assert page.rows == [
        "elif added by ada 18 Dec 2023 #15 in research in staff read /finance holds payroll "
        "hugo 18 Jun 2024 #138 flagged so that all can see the budget "
        "research added to staff by ada 18 Dec 2023 #9"
    ]


async def test_a_move_that_opened_access_is_named_beside_the_grant(auditor):
    (row,) = (await auditor.ok("access", id="/research/roadmap", at="2024-10-15", q="lena")).rows
    assert "iris 25 Apr 2024 #109 MKT-31: Atlas launch Then moved there by ada 14 Oct 2024" in row


async def test_the_past_is_marked_and_every_link_stays_in_it(auditor):
    page = await auditor.ok("access", id=PAYROLL, at=LEAK)
    assert b"the end of 19 Jun 2024" in page.body
    leaving = [
        link for link in page.links if link.startswith(f"{auditor.base}/") and f"at={LEAK}" not in link
    ]
    assert leaving == [f"{auditor.base}/access?id={PAYROLL}"]
    assert b"looking at the past" not in (await auditor.ok("access", id=PAYROLL, at="2999-01-01")).body


@pytest.mark.parametrize(
    ("at", "people"),
    [("137", 3), ("#138", 9), ("2024-06-18 09:06", 3), ("2024-06-18T11:07:00+02:00", 9), ("2024-06-18", 9)],
)
async def test_a_time_is_a_position_a_date_or_a_time(auditor, at, people):
    assert f"{people} people could read" in (await auditor.ok("access", id=PAYROLL, at=at)).text


async def test_a_denial_is_explained_with_the_periods_before_it(auditor):
    page = await auditor.ok("why", id="/engineering/atlas", principal="kit")
    assert "kit cannot read /engineering/atlas" in page.text
    assert "ben gave contractors write on /engineering/atlas" in page.rows[-1]
    assert "ada removed kit from contractors" in page.rows[-1]


async def test_periods_are_as_they_were_known_at_the_time(auditor):
    assert (await auditor.ok("periods", id=PAYROLL, q="dev")).rows[0].endswith("18 Jun 2024 to 27 Jun 2024")
    then = await auditor.ok("periods", id=PAYROLL, at=LEAK)
    assert then.rows[3].startswith("dev")
    assert then.rows[3].endswith("since 18 Jun 2024")
    assert "lena" not in then.text


async def test_two_dates_are_compared(auditor):
    asked = {"from": "2024-06-01", "at": LEAK, "under": "/finance"}
    assert (await auditor.ok("compare", **asked)).rows == [
        f"/finance /finance/budget {PAYROLL} ben chloe dev elif femi iris"
    ]
    assert len((await auditor.ok("compare.csv", **asked)).records) == 18


async def test_the_timeline_takes_bare_names_and_plain_dates(auditor):
    (row,) = (await auditor.ok("timeline", actor="grace", principal="staff", type="permission.revoked")).rows
    assert "grace took all rights on /finance from staff; before: read" in row
    assert (
        len((await auditor.ok("timeline", outcome="flagged", since="2024-06-18", until="2024-06-18")).rows)
        == 1
    )


async def test_search_tree_versions_and_groups(auditor):
    assert [row.split(" document")[0] for row in (await auditor.ok("search", q="2ND policy")).rows] == [
        "Security policy, 2nd edition /handbook/security-policy-v2"
    ]
    assert [row.split()[0] for row in (await auditor.ok("contents", id="/engineering", at=LEAK)).rows] == [
        *("atlas", "design", "design-v2", "firmware", "deploy-keys")
    ]
    versions = await auditor.ok("versions", id="/engineering/atlas/design", at=LEAK)
    assert [row.split(" ben")[0] for row in versions.rows] == [
        "/engineering/atlas/design-v2 draft",
        "/engineering/atlas/design this one published",
    ]
    assert [row.split(" ada")[0] for row in (await auditor.ok("groups", id="user:chloe")).rows] == [
        *("firmware", "engineering through firmware", "staff through engineering")
    ]


async def test_what_is_absent_points_to_when_it_was_there(auditor):
    assert "Gone since 19 Jul 2024, when ada deleted dev" in (await auditor.ok("deeds", id="user:dev")).text
    early = await auditor.get("access", id="/research/roadmap", at=LEAK)
    assert (early.status, "Not there yet. It came on 14 Oct 2024" in early.text) == (404, True)


async def test_an_entry_downloads_as_a_receipt_that_verifies(auditor, demo_ledger):
    key = Verifier.parse((await demo_ledger.get())["vkey"])
    ((receipt, entry),) = check_receipts((await auditor.ok("entry/receipt", position=138)).body, key)
    assert (entry.position, entry.event.actor) == (138, "user:hugo")
    assert (await auditor.ok("entry/bytes", position=138)).body == receipt.entry
    assert (await auditor.ok("entry/proof", position=138)).body.decode() == receipt.proof
    assert (await auditor.ok("entry", position=138)).rows == ["Row of staff — read"]


@pytest.mark.parametrize(
    ("path", "query", "status", "words"),
    [
        ("resources", {"at": "last week"}, 422, "As of: expected an entry's number, a date"),
        ("resources", {"at": "99999"}, 422, "has not been reached"),
        ("resources", {"at": "9" * 5000}, 422, "As of: expected"),
        ("resources", {"at": "0001-01-01T00:00+09:00"}, 422, "As of:"),
        ("resources", {"att": "5"}, 422, "no parameter 'att'"),
        ("people", {"page": "-1"}, 422, "expected a number"),
        ("timeline", {"outcome": "odd"}, 422, "odd"),
        ("timeline", {"cursor": "x"}, 422, "is not the `next`"),
        ("timeline", {"since": "2024-02-30"}, 422, "From: expected a date"),
        ("access", {}, 422, "is missing"),
        ("access", {"id": "a\x00"}, 422, "NUL"),
        ("access", {"id": "nothing"}, 404, "knows nothing by this id"),
        ("access.csv", {"id": PAYROLL, "action": "fly"}, 422, "'fly' is not one of"),
        ("why", {"id": PAYROLL, "principal": "staff"}, 422, "expected user:NAME"),
        ("entry", {"position": "99999"}, 404, "There is no entry at 99999"),
        ("entry/other", {"position": "1"}, 404, "no download"),
        ("other", {}, 404, "There is no page 'other'"),
        ("/ledgers/other", {}, 404, "There is no ledger 'other'"),
    ],
)
async def test_an_error_is_a_page_that_names_its_cause(auditor, path, query, status, words):
    page = await auditor.get(path, **query)
    assert (page.status, words in page.text) == (status, True), page.text


async def test_a_download_has_the_whole_list_and_runs_no_formula(console_node, visitor):
    ledger, users = await console_node.api.new_ledger(), [f"user:u{n:04}" for n in range(1100)]
    await ledger.apply(
        created("system", "=1+1"),
        created("system", "group:all", "group"),
        *(added("system", "group:all", user) for user in users),
        granted("system", "=1+1", "group:all", "read", note="@note"),
    )
    auditor = await visitor(ledger)
    records = (await auditor.ok("access.csv", id="=1+1")).records
    assert [each["user"] for each in records] == users
    assert (records[0]["resource"], records[0]["note"], records[0]["entry"]) == ("'=1+1", "'@note", "1103")
    assert len((await auditor.ok("timeline.csv")).records) == 1104
    assert len((await auditor.ok("members.csv", id="group:all", page=3)).records) == 1100
    last = await auditor.ok("members", id="group:all", page=99)
    assert (len(last.rows), "1,100 of 1,100" in last.text) == (page_context.PAGE_ROWS, True)


async def test_a_download_that_fails_half_way_is_not_taken_for_whole(console_node, visitor, monkeypatch):
    ledger, events = await console_node.api.new_ledger(), history.events
    await ledger.apply(*(created("ann", f"{n}") for n in range(1000)))

    async def first_page_only(*arguments, cursor=None, **options):
        if cursor is not None:
            raise Unavailable("database: gone")
        return await events(*arguments, **options)

    monkeypatch.setattr(history, "events", first_page_only)
    with pytest.raises(aiohttp.ClientError):
        await (await visitor(ledger)).get("timeline.csv")


async def test_a_long_route_is_shortened(console_node, visitor):
    ledger = await console_node.api.new_ledger()
    await ledger.apply(
        created("ann", "0"), *(created("system", f"{n + 1}", parent=f"{n}") for n in range(300))
    )
    page = await (await visitor(ledger)).ok("why", id="300", principal="ann")
    assert "ann owns 0 holds 1 299 steps on 300" in page.text
    assert "And 101 more steps" in page.text


async def test_a_chart_takes_any_span_of_time(console_node, visitor):
    for year in ("0001", "1969"):
        ledger = await console_node.api.new_ledger()
        await ledger.apply(
            created("ann", "old", occurred_at=f"{year}-01-01T00:00:01Z"), created("ann", "new")
        )
        auditor = await visitor(ledger)
        for at in ("", "0", "1", f"{year}-01-01", f"{year}-03-01"):
            await auditor.ok(at=at)
            await auditor.get("compare", at=at)
            assert (await auditor.get("periods", id="old", at=at)).status == 200


async def test_witnesses_and_guards_are_told_in_plain_words(console_node, auditor, monkeypatch):
    witnesses = [
        WitnessInfo("north", "", 200, 0, datetime.now(UTC) - timedelta(hours=3), None),
        WitnessInfo("south", "", 0, 200, None, "it answered 500"),
    ]
    monkeypatch.setattr(console_node.service.witnesses, "describe", lambda ledger: witnesses)
    monkeypatch.setattr(
        console_node.service.background_verifier,
        "guards",
        GuardAudit(broken=["a trigger is off"], missing=[]),
    )
    text = (await auditor.ok()).text
    assert "Witnessed 3 hours ago north has cosigned up to entry 199." in text
    assert "Not witnessed yet south has cosigned nothing. The last attempt failed: it answered 500" in text
    assert "A guard of the log was changed A trigger is off." in text


async def test_trouble_is_told_in_plain_words(database, tmp_path, visitor, monkeypatch):
    monkeypatch.setattr(builds, "WAIT_SECONDS", 0)
    async with running_node(database, tmp_path, projector=False, app=app_with_console) as node:
        ledger = await node.api.new_ledger()
        await ledger.apply(created("ann", "doc"))
        auditor = await visitor(ledger)
        assert "History is 2 entries behind" in (await auditor.ok()).text
        assert "1 person can read this" in (await auditor.ok("access", id="doc")).text
        assert (await auditor.get("timeline")).status == 503

        node.service.live_ledger(ledger.name).halt(Tampered("entry 1 does not match its hash"))
        assert "does not match its hash" in (await auditor.get()).text
        assert "halted" in (await auditor.ok("/ledgers")).text
