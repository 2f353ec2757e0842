"""The leavers report: whom a list means, and what they held and did after their last day."""

import csv
import io
from collections import Counter
from datetime import datetime, timedelta

import msgspec
import pytest

from ledger.client import Leaver
from ledger.model.entries import decode_entry
from ledger.model.fold import fold
from ledger.model.state import State
from ledger.rules import RULE_SETS
from ledger.service.restating import corrector
from tests.support.api import added, created, deleted, granted, revoked, updated
from tests.support.evidence import key_of, members, recomputed, records
from tests.support.feeds import START, day, delivered, in_order, settled, timed_history
from tests.support.leavers import LIST, office
from tests.support.processes import run_command
from tests.support.rotating import mirror


async def findings_of(client, ledger, *people, **options):
    people = [Leaver((names,) if isinstance(names, str) else names, day) for names, day in people]
    return [each async for each in client.ledger(ledger.name).leavers(people, **options)]


@pytest.mark.parametrize(
    "rules", [pytest.param(name, marks=[] if name == "arvados" else pytest.mark.slow) for name in RULE_SETS]
)
async def test_the_report_agrees_with_a_check_of_everything_after_each_event(
    shared_node, client, monkeypatch, tmp_path, rules
):
    for name in ("GATHER_SECONDS", "REST_SECONDS", "LULL_SECONDS"):
        monkeypatch.setattr(corrector, name, 0.002)
    history = timed_history(rules, 10, 80)
    arrived = delivered(history.events, "some late", 10)
    tidy, late = [await shared_node.api.new_ledger(rules=rules, mode="record") for _ in range(2)]
    await tidy.submit(*msgspec.to_builtins(in_order(arrived)))
    await late.submit(*msgspec.to_builtins(arrived))
    await settled(late)
    live = shared_node.service.live_ledger(tidy.name)
    stored = await live.read_entries(shared_node.service.db, range(live.size))
    users, check = history.users[:5], live.rules.check
    actions = {*live.rules.vocabulary.rights.names, "share"}

    state, days = State(), {}  # By the day's number, what each user holds at its end, and who is an admin.
    for position in range(len(stored)):
        fold(state, entry := decode_entry(stored[position]))
        days[(entry.event.occurred_at - START).days if position else -1] = {
            user: (
                sum(
                    any(
                        check(state, user, each, id) > check(state, "user:nobody", each, id)
                        for each in actions
                    )
                    for id in state.resources()
                ),
                "role:admin" in state.groups(user),
            )
            for user in users
        }
    people = [(user, last) for user in users for last in (4, 30)]
    for ledger in (tidy, late):
        listed = [(user, day(last)[:10]) for user, last in people]
        findings = await findings_of(client, ledger, *listed, at=day(55))
        for (user, last), finding in zip(people, findings, strict=True):
            assert (finding.resource_count, finding.is_admin) == days[55][user]
            assert finding.overstay_seconds == 86_400 * sum(any(days[n][user]) for n in range(last + 1, 55))
            acts = [e for e in arrived if e.actor == user and last < (e.occurred_at - START).days <= 55]
            assert finding.act_count == len(acts)
        assert any(finding.overstays for finding in findings)

    body = {"people": [{"names": [user], "last_day": last_day} for user, last_day in listed]}
    evidence = await late.ok("POST", "evidence/leavers", body, at=day(55))
    kinds = Counter(row["finding"] for row in records(evidence))
    assert kinds["acted"] == sum(each.act_count for each in findings)
    assert kinds["had access after leaving"] == sum(len(each.overstays) for each in findings)
    assert kinds["still had access"] == sum(each.status == "has_access" for each in findings)
    key = await key_of(late)
    await mirror(late, tmp_path, key.vkey)
    assert await recomputed(evidence, tmp_path, key) == []


async def test_the_command_tells_each_kind_of_finding(api, tmp_path):
    ledger = await office(api)
    (tmp_path / "list.csv").write_text(LIST)
    flags = "--url", api.url, "--token", api.token, "--at", day(20), "--evidence", tmp_path / "e.zip"
    done = await run_command("leavers", ledger.name, tmp_path / "list.csv", "--csv", *flags)
    columns = "status", "user", "resources", "days_with_access", "acts", "deleted_at", "candidates"
    assert [tuple(map(row.get, columns)) for row in csv.DictReader(io.StringIO(done.out))] == [
        ("has_access", "user:u1", "2", "15.0", "0", "", ""),
        ("acted", "user:u2", "0", "3.0", "1", day(8), ""),
        ("clear", "user:u3", "0", "0.0", "0", "", ""),
        ("ambiguous", "", "", "", "", "", "user:u3 user:u4"),
        ("unmatched", "", "", "", "", "", ""),
        ("not_left", "user:u4", "", "", "", "", ""),
    ]
    assert "'=SUM(1)" in done.out
    evidence = (tmp_path / "e.zip").read_bytes()
    assert [(row["user"], row["finding"], row["entries"]) for row in records(evidence)] == [
        ("user:u1", "still had access", "3 6"),
        ("user:u1", "had access after leaving", ""),
        ("user:u2", "had access after leaving", "9"),
        ("user:u2", "acted", "8"),
        ("user:u3", "clear", ""),
        ("line 5 matches several", "not checked", ""),
        ("line 6 matches nobody", "not checked", ""),
        ("user:u4", "not checked", ""),
    ]
    assert not any(name in data for data in members(evidence).values() for name in (b"Cy Ray", b"bo@example"))


@pytest.mark.parametrize(
    ("names", "status", "user", "candidates"),
    [
        ("ANN@example.com", "has_access", "user:u1", []),
        ("Ann Lee <ann@example.com>", "has_access", "user:u1", []),
        ("U1", "has_access", "user:u1", []),
        (("Cy Ray", "u3"), "clear", "user:u3", []),
        (("Ann Lee", "u3"), "ambiguous", None, ["user:u1", "user:u3"]),
        (("Ann Lee", "ann.lee@elsewhere.example"), "unmatched", None, ["user:u1"]),
        ("u1@example.com", "unmatched", None, ["user:u1"]),
        ("group:lab", "unmatched", None, []),
    ],
)
async def test_a_name_counts_only_if_it_can_mean_one_user(api, client, names, status, user, candidates):
    (finding,) = await findings_of(client, await office(api), (names, day(4)[:10]))
    assert (finding.status, finding.user, finding.candidates) == (status, user, candidates)


async def test_a_last_day_ends_at_midnight_in_the_given_zone(api, client):
    ledger = await api.new_ledger(mode="record")
    await ledger.apply(
        created("system", "plan", owner="bo", occurred_at=day(0)),
        granted("bo", "plan", "ann", "write", occurred_at=day(0)),
        updated("ann", "plan", occurred_at="2025-01-05T23:30:00Z"),
        revoked("bo", "plan", "ann", occurred_at="2025-01-06T00:00:00Z"),
    )
    (in_utc,) = await findings_of(client, ledger, ("ann", "2025-01-05"))
    (in_oslo,) = await findings_of(client, ledger, ("ann", "2025-01-05"), timezone="Europe/Oslo")
    assert in_utc.status == "clear"
    assert (in_oslo.status, in_oslo.overstay_seconds, in_oslo.overstays[0].closed) == ("acted", 3600, 4)


async def test_what_the_ledger_cannot_know_is_remarked_on(api, client):
    ledger = await api.new_ledger(mode="record")
    await ledger.apply(
        added("system", "role:admin", "ann", occurred_at=day(0)),
        deleted("system", "user:ann", occurred_at=day(1)),
        added("system", "role:admin", "ann", occurred_at=day(2), expires_at=day(3)),
    )
    (finding,) = await findings_of(client, ledger, ("ann", "2020-01-01"))
    assert (finding.status, finding.overstay_seconds) == ("had_access", 2 * 86_400)
    assert finding.overstays[-1].ended_at == START + timedelta(3)
    assert ["begins after" in finding.remarks[0], "used again" in finding.remarks[1]] == [True, True]


async def test_every_page_is_of_the_moment_of_the_first(api):
    ledger = await office(api)
    body = {"people": [{"names": ["u1"], "last_day": "2025-01-05"}] * 2}
    first = await ledger.ok("POST", "report/leavers", body, limit=1)
    await ledger.apply(deleted("system", "user:u1"))
    second = await ledger.ok("POST", "report/leavers", body, limit=1, cursor=first["next"])
    assert second == first | {"next": None}
    (now, _) = (await ledger.ok("POST", "report/leavers", body))["findings"]
    assert now["status"] == "had_access"
    assert datetime.fromisoformat(now["deleted_at"]) > datetime.fromisoformat(first["checked_at"])


@pytest.mark.parametrize(
    ("last_day", "zone", "field"),
    [
        ("2025-02-30", "UTC", "people[0].last_day"),
        ("1/2/2025", "UTC", "people[0].last_day"),
        ("2025-02-03", "Mars/Base", "timezone"),
    ],
)
async def test_a_bad_date_or_zone_is_named(api, last_day, zone, field):
    body = {"people": [{"names": ["ann"], "last_day": last_day}], "timezone": zone}
    reply = await (await api.new_ledger()).call("POST", "report/leavers", body)
    assert (reply.status, reply.body["field"]) == (422, field)
