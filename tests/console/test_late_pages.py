"""The pages of a ledger whose events arrived out of order."""

import pytest

from ledger.console.pages import overview
from ledger.model.errors import Unavailable
from ledger.service.live_ledger import LiveLedger
from ledger.service.restating.timeline import Timeline
from tests.support.api import created, deleted, event, granted, revoked, updated
from tests.support.feeds import day, settled


@pytest.fixture(scope="module")
async def ledger(console_node):
    """Entries 1 to 8 arrive in order. Entries 9 to 12 are late, and 13 corrects the present."""
    ledger = await console_node.api.new_ledger(mode="record")
    await ledger.submit(
        created("ann", "doc", occurred_at=day(0)),
        created("ann", "top", occurred_at=day(0)),
        granted("ann", "plan", "cy", "read", occurred_at=day(6)),
        event("resource.moved", "ann", resource="doc", parent="top", occurred_at=day(8)),
        updated("bob", "doc", occurred_at=day(12)),
        revoked("ann", "doc", "bob", occurred_at=day(20)),
        deleted("ann", "old", occurred_at=day(21)),
        updated("ann", "lost", occurred_at=day(22)),
        granted("ann", "doc", "bob", "write", occurred_at=day(10)),
        created("ann", "plan", occurred_at=day(5)),
        created("ann", "old", occurred_at=day(3)),
        granted("ann", "top", "dee", "read", occurred_at=day(2)),
    )
    await settled(ledger)
    return ledger


@pytest.fixture
async def auditor(ledger, visitor):
    return await visitor(ledger)


async def test_a_page_at_a_time_is_restated_and_its_links_keep_known_at(auditor):
    now = await auditor.ok("access", id="doc", at=day(15))
    assert "Restated:" in now.text
    assert any(row.startswith("bob") and "11 Jan 2025 #9 late" in row for row in now.rows)
    assert "known_at=13" in now.links[-1]

    before = await auditor.ok("access", id="doc", at=day(15), known_at=8)
    assert "Restated:" not in before.text
    assert "bob" not in before.text
    at_that_time = [link for link in before.links if "at=2025" in link]
    assert at_that_time
    assert all("known_at=8" in link for link in at_that_time)
    assert (await auditor.get("access", id="doc", known_at=99)).status == 422


async def test_every_page_opens_at_a_disturbed_time_and_with_known_at_alone(auditor):
    for start in (f"?at={day(15)}&known_at=12", "?known_at=12", "/entry?position=13"):
        assert {page.status for page in await auditor.crawl(start)} <= {200, 404}


async def test_periods_go_by_time_and_not_by_position(auditor):
    async def periods(**when):
        records = (await auditor.ok("why.csv", id="doc", principal="bob", **when)).records
        return [(each["opened_at"], each["closed_at"]) for each in records]

    assert await periods(at=day(9)) == []
    assert await periods(at=day(15)) == [(day(10), "")]
    assert await periods() == [(day(10), day(20))]
    assert await periods(at=8) == await periods(known_at=8) == []


async def test_a_corrected_row_and_a_route_cite_the_events_as_they_happened(auditor):
    (row,) = (await auditor.ok("acl.csv", id="plan")).records
    assert (row["changed_by"], row["changed_at"], row["entry"]) == ("user:ann", day(6), "3")
    assert "refused" not in (await auditor.ok("acl", id="plan")).text
    (route,) = (await auditor.ok("access", id="doc", q="dee")).rows
    assert "Then moved there by" in route


async def test_what_is_absent_is_dated_by_what_happened(auditor):
    assert "Not there yet. It came on 4 Jan 2025" in (await auditor.get("access", id="old", at=day(1))).text
    gone = await auditor.get("access", id="old")
    assert "Gone since 22 Jan 2025, when ann deleted old" in gone.text
    await auditor.ok(next(link for link in gone.links if "at=2025" in link))


async def test_the_timeline_shows_late_entries_restated_verdicts_and_corrections(auditor):
    rows = (await auditor.ok("timeline")).rows
    assert "a correction for late entries (9, 10, 11, 12) correction" in rows[0]
    assert "ann gave cy read on plan restated: was refused" in rows[10]
    late = (await auditor.ok("timeline", late="true")).rows
    assert [row.split()[0] for row in late] == ["3", "4", "6", "11"]
    assert "Restated as applied" in (await auditor.ok("entry", position=5)).text


async def test_the_overview_has_the_violations_as_they_are_judged_now(auditor):
    page = await auditor.ok()
    assert "The ledger and its source disagree about 1 event." in page.text
    assert page.text.partition("All of them")[2].partition("Latest")[0].count("#") == 1
    assert [each["position"] for each in (await auditor.ok("review/violations.csv")).records] == ["8"]


async def test_the_overview_finds_the_last_of_many_violations(console_node, visitor, monkeypatch):
    monkeypatch.setattr(overview, "SEARCHED_VIOLATIONS", 7)
    ledger = await console_node.api.new_ledger(mode="record")
    await ledger.submit(*(updated("ann", f"lost-{n}", occurred_at=day(n)) for n in range(40, 0, -1)))
    rows = (await (await visitor(ledger)).ok()).rows
    assert [row.rpartition("#")[2] for row in rows if "#" in row][:6] == list("123456")


async def test_pages_of_the_present_say_what_is_not_worked_out_yet(auditor, monkeypatch):
    def still_folding(*_):
        raise Unavailable("still putting them in order of time")

    monkeypatch.setattr(Timeline, "open", still_folding)
    monkeypatch.setattr(LiveLedger, "is_pending", True)
    page = await auditor.ok()
    assert "Pending:" in page.text
    assert "Still putting them in order of time" in page.text
    for path in ("access", "history"):
        assert "those that the events got on arrival" in (await auditor.ok(path, id="plan")).text
    assert (await auditor.get("access.csv", id="plan")).status == 503
