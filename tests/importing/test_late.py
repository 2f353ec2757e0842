"""Imports into a `record` ledger, which judges its entries again in order of time."""

import asyncio
from datetime import UTC, datetime
from itertools import count

import pytest
from msgspec.structs import replace

from ledger.client import Client, Ledger, Unavailable
from ledger.exporting.columns import COLUMNS
from ledger.exporting.spreadsheet import csv_records
from ledger.importing import import_files, remote_log
from tests.support.api import created, event, granted, revoked
from tests.support.feeds import settled
from tests.support.importing import write

TABLES = {
    1: "resource,principal,rights\nplan,ben,read\nplan,cy,read\nold,cy,read\n",
    3: "resource,principal,rights\nplan,ben,write\nplan,dee,read\n",
    5: "resource,principal,rights\nplan,dee,read\nnew,cy,read\n",
}


def day(number):
    return f"2023-03-{number:02}T00:00:00Z"


CREATE = created("ann", "doc", occurred_at=day(1))
GRANT = granted("ann", "doc", "ben", "read", occurred_at=day(2))


@pytest.fixture
async def ledger(api):
    return await api.new_ledger(mode="record")


@pytest.fixture
def load(tmp_path):
    names = count()

    async def load(ledger, content, **options):
        def work():
            with Client(ledger.url, ledger.token) as client:
                path = write(tmp_path / str(next(names)), content)
                return import_files(client.ledger(ledger.name), path, **options).summary

        return await asyncio.to_thread(work)

    return load


async def test_a_row_that_applies_in_order_of_time_is_not_logged_twice(ledger, load):
    assert (await load(ledger, [GRANT])).refused == 1
    corrected = await load(ledger, [CREATE, GRANT])
    assert (corrected.logged, corrected.repeated) == (1, 1)
    assert "was refused when it was logged, and applies in order of time" in corrected.warnings[0]
    await settled(ledger)
    assert await ledger.allows("ben", "read", "doc")
    again = await load(ledger, [CREATE, GRANT])
    assert (again.logged, again.warnings) == (0, [])


async def test_a_row_is_tried_again_after_a_new_creation_with_the_same_time(ledger, load):
    sheet = f"occurred_at,type,actor,resource,principal,allow\n{day(2)},permission.granted,ann,doc,ben,read\n"
    assert "--create-missing" in (await load(ledger, sheet)).warnings[-1]
    await ledger.apply(created("ann", "other"))
    assert (await load(ledger, sheet, create_missing=True)).logged == 2
    await settled(ledger)
    assert await ledger.allows("ben", "read", "doc")
    assert (await load(ledger, sheet, create_missing=True)).logged == 0


async def test_a_row_with_no_time_is_tried_again_only_if_time_does_not_mend_it(ledger, load):
    rows = [granted("ann", name, "ben", "read", id=name) for name in ("a", "b")]
    await load(ledger, rows)
    corrected = await load(ledger, [created("ann", "a", occurred_at=day(1)), created("ann", "b"), *rows])
    assert (corrected.logged, corrected.repeated, corrected.refused) == (3, 1, 0)
    await settled(ledger)
    assert await ledger.allows("ben", "read", "a")
    assert await ledger.allows("ben", "read", "b")


@pytest.mark.parametrize("how", ["dry run", "short log", "long log"])
async def test_the_counts_are_what_the_rows_come_to_in_order_of_time(ledger, load, monkeypatch, how):
    deletion = event("resource.deleted", "ann", resource="doc", occurred_at=day(4))
    await ledger.apply(CREATE, deletion, created("ann", "new", occurred_at=day(5)))
    if how == "long log":
        monkeypatch.setattr(remote_log, "SHORT_LOG_ENTRIES", 0)
    rows = [GRANT, GRANT | {"occurred_at": day(3)}, GRANT | {"resource": "new"}]
    summary = await load(ledger, rows, dry_run=how == "dry run")
    assert (summary.applied, summary.refused, summary.late) == (2, 1, 3)
    assert "takes its place before that, in order of time" in summary.warnings[0]


async def test_an_old_dump_is_compared_with_the_state_at_its_time(ledger, load):
    await ledger.apply(CREATE, GRANT, revoked("ann", "doc", "ben", occurred_at=day(4)))
    then = datetime(2023, 3, 3, tzinfo=UTC)
    assert (await load(ledger, "resource,principal,rights\ndoc,ben,read\n", taken_at=then)).logged == 0
    assert (await load(ledger, "resource,principal,rights\ndoc,ben,write\n", taken_at=then)).applied == 2
    await settled(ledger)
    assert await ledger.allows("ben", "write", "doc", at=day(3))
    assert not await ledger.allows("ben", "read", "doc")


@pytest.mark.parametrize("order", [(5, 3, 1), (3, 1, 5), (5, 1, 3)], ids=str)
async def test_dumps_give_the_same_history_in_any_order(ledger, load, order):
    for number in order:
        options = {"taken_at": datetime(2023, 3, number, tzinfo=UTC), "covers": "all"}
        assert (await load(ledger, TABLES[number], **options)).refused == 0
    for number, table in TABLES.items():
        options = {"taken_at": datetime(2023, 3, number + 1, tzinfo=UTC), "dry_run": True}
        assert not (await load(ledger, table, **options)).has_drift
    assert await ledger.allows("ben", "write", "plan", at=day(4))
    assert not await ledger.allows("ben", "read", "plan")
    assert not await ledger.allows("cy", "read", "old")


async def test_a_dump_is_not_compared_with_a_present_that_stays_pending(ledger, load, monkeypatch):
    info = Ledger.info
    monkeypatch.setattr(Ledger, "info", lambda self: replace(info(self), pending=True))
    monkeypatch.setattr(remote_log, "MAX_PENDING_SECONDS", 0)
    with pytest.raises(Unavailable, match="is still working in late events"):
        await load(ledger, TABLES[1])
    assert await ledger.size() == 1


@pytest.mark.parametrize("mode", ["record", "enforce"])
@pytest.mark.parametrize("format", ["json", "csv"])
async def test_an_export_with_late_entries_imports_to_the_same_present(api, ledger, load, mode, format):
    await ledger.ok("POST", "rights", {"right": "Sign Off", "implies": ["read"]})
    for each in (
        granted("ann", "doc", "cy", "Sign Off", occurred_at=day(4)),
        revoked("ann", "doc", "ben", occurred_at=day(3)),
        CREATE,
        GRANT,
        created("ann", "loose", ownerless=True),
    ):
        await ledger.submit(each)
    await settled(ledger)
    items = await ledger.pages("events", "events", restate="true")
    copy = await api.new_ledger(mode=mode)
    export = items if format == "json" else "".join(csv_records(COLUMNS, items))
    assert (await load(copy, export)).refused == 0
    assert await copy.allows("cy", "read", "doc")
    assert not await copy.allows("ben", "read", "doc")
    assert not await copy.allows("ann", "read", "loose")
    assert (await load(copy, export)).logged == 0
