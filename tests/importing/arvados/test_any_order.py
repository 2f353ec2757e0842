"""Arvados's log and its lists, together or apart."""

import pytest

from tests.support.arvados import (
    ANN,
    ATLAS,
    BEN,
    CY,
    DEE,
    LAB,
    PAPER,
    RAW,
    ROOT,
    SCANS,
    link,
    log_row,
    page,
    uuid,
)
from tests.support.importing import import_into, write
from tests.support.memory import MemoryLedger
from tests.support.service_imports import import_to_service

ROLE = {"uuid": uuid("j7d0g", "new"), "owner_uuid": ROOT, "name": "New", "group_class": "role"}
MOVED = {"uuid": SCANS, "owner_uuid": RAW, "name": "Scans"}
GONE = {"uuid": PAPER, "owner_uuid": RAW, "name": "Paper"}
OLD_LINKS = [link(1, BEN, "can_write", LAB), link(2, LAB, "can_write", RAW)]
NEW_LINKS = [
    link(3, CY, "can_read", ATLAS),
    link(4, CY, "can_manage", ROLE["uuid"]),
    link(5, ROLE["uuid"], "can_read", RAW),
    link(6, BEN, "can_manage", RAW),
    link(7, CY, "can_write", SCANS),
]
ENDED = link(8, CY, "can_write", PAPER)
LOG = [
    log_row(2, ANN, "create", None, NEW_LINKS[0]),  # By the owner.
    log_row(3, BEN, "update", MOVED | {"name": "Old"}, MOVED),  # Through a role.
    log_row(4, CY, "update", GONE, GONE),  # By a link that has ended since.
    log_row(5, CY, "create", None, ROLE),
    log_row(6, ROOT, "create", None, NEW_LINKS[1]),
    log_row(7, ANN, "create", None, NEW_LINKS[2]),  # To a role that she has no link to.
    log_row(8, DEE, "create", None, NEW_LINKS[3]),  # By an admin.
    log_row(9, ANN, "update", MOVED, MOVED | {"owner_uuid": ATLAS}),
    log_row(10, ANN, "create", None, NEW_LINKS[4]),
    log_row(11, ANN, "delete", ENDED, None),
    log_row(12, BEN, "delete", GONE, None),
]
FILES = {
    "user": [{"uuid": id, "username": id[-3:], "is_admin": id == DEE} for id in (ANN, BEN, CY, DEE)],
    "group": [
        {"uuid": ATLAS, "owner_uuid": ANN, "name": "Atlas", "group_class": "project"},
        {"uuid": RAW, "owner_uuid": ATLAS, "name": "Raw", "group_class": "project"},
        {"uuid": LAB, "owner_uuid": ROOT, "name": "Lab", "group_class": "role"},
        ROLE,
    ],
    "collection": [MOVED | {"owner_uuid": ATLAS}],
    "link": OLD_LINKS + NEW_LINKS,
    "log": LOG,
}
LISTS = "user group collection link"


def saved(folder, names, files=FILES):
    for name in names.split():
        write(folder / names / f"{name}.json", page(name, files[name]))
    return folder / names


def test_together_nothing_lawful_is_flagged_even_on_arrival(tmp_path):
    ledger = MemoryLedger("arvados", "record")
    imported = import_into(ledger, saved(tmp_path, f"{LISTS} log"))
    assert {(entry.outcome, entry.late) for entry in imported.entries} == {("applied", False)}
    assert import_into(ledger, tmp_path).events == []


def test_a_link_that_its_own_time_shows_to_be_newer_excuses_nothing(tmp_path):
    newer = [each | {"modified_at": "2023-04-01T00:00:00Z"} for each in OLD_LINKS]
    ledger = MemoryLedger("arvados", "record")
    imported = import_into(ledger, saved(tmp_path, f"{LISTS} log", FILES | {"link": newer + NEW_LINKS}))
    assert [entry.effective_at.day for entry in imported.entries if entry.outcome == "flagged"] == [3]
    assert not any(entry.late for entry in imported.entries)


@pytest.mark.parametrize(
    "order",
    [
        ["log", LISTS],
        [LISTS, "log"],
        ["link", "log", "collection", "user", "group"],
        ["group", "user", "log", "link collection"],
        ["user group", "log link collection"],
    ],
    ids=", ".join,
)
async def test_apart_only_what_was_unlawful_stays_flagged(api, tmp_path, order):
    unlawful = log_row(1, CY, "update", MOVED | {"name": "Old"}, MOVED | {"name": "Old"})
    ledger = await api.new_ledger(rules="arvados", mode="record")
    for names in order:
        await import_to_service(ledger, saved(tmp_path, names, FILES | {"log": [unlawful, *LOG]}))

    violations = (await ledger.get("report/violations"))["events"]
    assert [(each["type"], each["actor"], each["occurred_at"][:10]) for each in violations] == [
        ("resource.updated", f"user:{CY}", "2023-03-01")
    ]
    assert (await ledger.get("acl", resource=f"group:{ATLAS}"))["kind"] == "project"
    assert not await ledger.allows(BEN, "can_manage", f"group:{RAW}", at="2023-03-07T00:00:00Z")
    assert (await import_to_service(ledger, tmp_path)).events == []
