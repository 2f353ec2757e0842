"""The alerts of a stretch of the log are exactly what changed from each entry to the next."""

from datetime import UTC, datetime, timedelta

import msgspec
import pytest

from ledger.client import AlertRule
from ledger.model.entries import decode_entry
from ledger.model.fold import fold
from ledger.model.state import State
from ledger.model.tree import closure
from ledger.rules import RULE_SETS
from ledger.service.alerting import alerts as alerting
from ledger.service.queries.people import members_of
from ledger.service.restating import corrector
from tests.support.api import added, created, deleted, event, granted, updated
from tests.support.auditing import is_under, ledger_with
from tests.support.feeds import day, delivered, settled, timed_history
from tests.support.processes import eventually

WIDTH = {None: 0, "authenticated": 1, "everyone": 2}
ADMIN_ROLES = {"enonic": ["role:cms.admin"], "cloud-pipeline": ["role:storage_admin"]}


async def alerts_of(client, ledger, after=0, **rule):
    rules = {"it": AlertRule(**rule)}
    return [each async for each in client.ledger(ledger.name).alerts(rules, after=after)]


def triples(alerts):
    return {
        (alert.position, gain.principal, gain.resource, action)
        for alert in alerts
        for gain in alert.gains
        for action in gain.actions or [None]
    }


def within(state, group):
    return closure([group], lambda id: () if id.startswith("user:") else members_of(state, id)) - {group}


@pytest.mark.parametrize(
    "rules", [pytest.param(name, marks=[] if name == "enonic" else pytest.mark.slow) for name in RULE_SETS]
)
async def test_alerts_are_the_difference_that_each_entry_makes(shared_node, client, monkeypatch, rules):
    seed = 10 if rules == "enonic" else 1  # Each gives alerts of every kind.
    for name in ("GATHER_SECONDS", "REST_SECONDS", "LULL_SECONDS"):
        monkeypatch.setattr(corrector, name, 0.002)
    monkeypatch.setattr(alerting, "MAX_LISTED_GAINS", 1000)
    monkeypatch.setattr(alerting, "PAGE_ENTRIES", 40)
    history = timed_history(rules, seed, 60)
    ledger = await shared_node.api.new_ledger(rules=rules, mode="record")
    await ledger.submit(*msgspec.to_builtins(delivered(history.events, "some late", seed)))
    await settled(ledger)
    join = granted("system", "group:lab", "eve", "can_read")
    await ledger.submit(
        added("system", "role:admin", "eve"),
        join if rules == "arvados" else added("system", "group:lab", "eve"),
    )
    live = shared_node.service.live_ledger(ledger.name)
    stored = await live.read_entries(shared_node.service.db, range(live.size))
    entries = [decode_entry(stored[position]) for position in range(len(stored))]
    named = [getattr(each.event, "resource", None) for each in entries if each.outcome != "refused"]
    folder = max(history.resources, key=named.count)
    actions = {*live.rules.vocabulary.rights.names, "share"}

    before, after = State(), State()
    fold(after, entries[0])
    expected = {"public": set(), "access": set(), "admin": set(), "lab": set()}
    were_open = None
    for entry in entries:
        if position := entry.position:
            fold(before, entries[position - 1])
            fold(after, entry)
        report = await ledger.pages("report/public", "public", at=position)
        are_open = {(each["resource"], act): each["open_to"] for each in report for act in each["actions"]}
        for (id, action), to in are_open.items() if position else ():
            if WIDTH[to] > WIDTH[were_open.get((id, action))]:
                expected["public"].add((position, to, id, action))
                if any(state.node(id) and is_under(state, id, folder) for state in (before, after)):
                    expected["access"].add((position, to, id, action))
        were_open = are_open
        for id in after.resources() if position else ():
            if any(state.node(id) and is_under(state, id, folder) for state in (before, after)):
                expected["access"] |= {
                    (position, user, id, action)
                    for user in {*before.users(), *after.users()}
                    for action in actions
                    if live.rules.check(after, user, action, id) > live.rules.check(before, user, action, id)
                }
        for key, groups in (("admin", ["role:admin", *ADMIN_ROLES.get(rules, [])]), ("lab", ["group:lab"])):
            for group in groups:
                new = within(after, group) - within(before, group)
                expected[key] |= {(position, id, group, None) for id in new if not id.startswith("group:")}

    assert all(expected.values())
    assert triples(await alerts_of(client, ledger, when="public")) == expected["public"]
    assert triples(await alerts_of(client, ledger, when="access", under=folder)) == expected["access"]
    assert triples(await alerts_of(client, ledger, when="admin")) == expected["admin"]
    assert triples(await alerts_of(client, ledger, when="admin", group="group:lab")) == expected["lab"]


async def test_a_denial_that_runs_out_makes_public_with_no_event(api, client):
    ledger = await api.new_ledger(mode="record")
    soon = (datetime.now(UTC) + timedelta(seconds=0.2)).isoformat()
    last = await ledger.apply(
        created("system", "top", owner="ann", occurred_at=day(0)),
        created("ann", "plan", parent="top", occurred_at=day(1)),
        granted("ann", "plan", "everyone", deny=["read"], occurred_at=day(2), expires_at=soon),
        granted("ann", "top", "everyone", "read", occurred_at=day(3)),
    )
    (alert,) = await eventually(lambda: alerts_of(client, ledger, last, when="public"))
    assert triples([alert]) == {(last + 1, "everyone", "plan", "read")}
    assert "expired" in alert.text


async def test_a_correction_that_makes_something_public_is_an_alert(api, client):
    ledger = await api.new_ledger(mode="record")
    await ledger.submit(
        granted("ann", "plan", "everyone", "read", occurred_at=day(2)),
        created("system", "plan", owner="ann", occurred_at=day(1)),
    )
    await settled(ledger)
    (alert,) = await alerts_of(client, ledger, when="public")
    assert alert.text == (
        "Became public: everyone has read on plan. Entry 3: system logged a correction for late entries (2)"
    )


async def test_flagged_refused_and_backdated_events_are_told_by_default(api):
    ledger = await api.new_ledger(mode="record")
    now = datetime.now(UTC)
    await ledger.submit(
        created("system", "plan", owner="ann", occurred_at=day(0)),
        updated("ann", "plan", occurred_at=(now - timedelta(minutes=2)).isoformat()),
        updated("bob", "plan"),
        updated("ann", "nothing"),
        updated("ann", "plan", occurred_at=(now - timedelta(minutes=1)).isoformat()),
    )
    found = (await ledger.ok("POST", "alerts", {}, after=0, through=5))["alerts"]
    expected = [(1, "backdated"), (3, "flagged"), (4, "refused"), (5, "backdated")]
    assert [(each["position"], each["rule"]) for each in found] == expected
    assert (await ledger.ok("POST", "alerts", {}, after=2, through=3))["alerts"] == [found[1]]


async def test_an_admin_token_is_a_new_admin_of_the_system_ledger(api, client):
    system = api.ledger("system")
    last = await system.size() - 1
    await api.with_new_token("audit")
    await api.with_new_token("admin")
    (alert,) = await alerts_of(client, system, last, when="admin")
    assert alert.text.startswith("New admin token. Entry")


async def test_a_wide_gain_is_one_alert_that_says_how_much_it_leaves_out(api, client, monkeypatch):
    ledger = await ledger_with(api, "system created top kind=folder owner=ann")
    last = await ledger.apply(*(created("ann", f"f{number}", parent="top") for number in range(30)))
    await ledger.apply(granted("ann", "top", "everyone", "read"), created("ann", "new", parent="top"))
    wide, new = await alerts_of(client, ledger, last, when="public")
    assert (len(wide.gains), wide.count, wide.is_counted, new.count) == (20, 31, True, 1)
    monkeypatch.setattr(alerting, "MAX_COUNTED_GAINS", 25)
    (wide,) = await alerts_of(client, ledger, last, when="public", ignore_new=True)
    assert (wide.count, wide.is_counted) == (25, False)
    assert "and at least 23 more" in wide.text


async def test_a_move_under_a_public_folder_is_an_alert_even_if_it_is_undone_at_once(api, client):
    ledger = await api.new_ledger()
    last = await ledger.apply(
        *(created("system", id, owner="ann") for id in ("open", "shut")),
        created("ann", "plan", parent="shut"),
        granted("ann", "open", "authenticated", "read"),
    )
    await ledger.apply(event("resource.moved", "ann", resource="plan", parent="open"), deleted("ann", "plan"))
    found = await alerts_of(client, ledger, last, when="public")
    assert triples(found) == {(last + 1, "authenticated", "plan", "read")}


@pytest.mark.parametrize(
    ("rule", "detail"),
    [
        ({"when": "access"}, "rules.r.under: is missing"),
        ({"when": "access", "under": "finanse"}, "never seen 'finanse'. Did you mean 'finance'?"),
        ({"when": "admin", "group": "group:nobody"}, "rules.r.group: the ledger has never seen"),
        ({"when": "public", "action": "raed"}, "rules.r.action: 'raed' is not one of"),
        ({"when": "refused", "under": "finance"}, "rules.r.under: does not apply to 'refused'"),
        ({"when": "public", "url": "http://127.0.0.1"}, "url: is not a known field"),
    ],
)
async def test_a_rule_that_could_not_fire_is_refused(api, rule, detail):
    ledger = await ledger_with(api, "system created finance kind=folder owner=ann")
    reply = await ledger.call("POST", "alerts", {"rules": {"r": rule}})
    assert reply.status == 422
    assert detail in reply.detail


async def test_a_cursor_is_good_only_for_the_log_that_gave_it_and_a_user_gets_no_alerts(api):
    one, other = await api.new_ledger(), await api.new_ledger()
    cursor = (await one.ok("POST", "alerts", {}))["resume"]
    assert (await one.call("POST", "alerts", {}, cursor=cursor)).status == 200
    assert (await other.call("POST", "alerts", {}, cursor=cursor)).status == 409
    bound = await one.with_new_token("audit", ledger=one.name, user="user:ann")
    assert (await bound.call("POST", "alerts", {})).status == 403
