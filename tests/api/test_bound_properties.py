"""Every route, under every rule set, gives a bound token what docs/reference/api.md promises.

No more: no answer has the name of a hidden resource or the note of a hidden entry. No less: an answer is an
admin's, less what the promise takes away. A new route fails here until `PROMISES` says what it owes.
"""

import json
import random
import re
from dataclasses import replace
from datetime import datetime

import msgspec
import pytest

from ledger.api.app import declared_routes
from ledger.model import events
from ledger.model.entries import decode_entry, time_of
from ledger.model.fold import fold
from ledger.model.fold_departures import leaver_of
from ledger.model.state import State
from ledger.rules import RULE_SETS
from ledger.service.restating import corrector
from tests.support.asking import draw
from tests.support.feeds import DELIVERIES, delivered, settled, timed_history
from tests.support.histories import USERS
from tests.support.names import set_names

LENGTH = 90
ROUNDS = 3
ROUTES = {route.operation_id: route for route in declared_routes()}


class Promise:
    """What one user may see, worked out from the log alone."""

    def __init__(self, log, rules, overturned):
        self.log = log
        self.overturned = overturned  # The positions of refusals that took effect in order of time.
        self.rules = rules
        self.state = State()
        self.lives = []  # For each position: which creation each id stood for.
        for entry in log:
            fold(self.state, entry)
            self.lives.append({node.id: node.created for node in self.state.nodes()})
        # The user for whom there is most to get wrong: about half of the resources are hidden.
        half = len(list(self.state.resources())) / 2
        self.user = min(USERS, key=lambda user: abs(len(rules.what(self.state, user, "read")) - half))
        leaving = [e for e in log if leaver_of(e, is_recording=True) == self.user]
        self.left_at = max(((time_of(entry), entry.position) for entry in leaving), default=None)
        self.left_by = max((entry.position for entry in leaving), default=0)

    def is_self_at(self, at):
        """Whether the name's last deletion lies before a position, a time or an entry."""
        if at is None or self.left_at is None:
            return True
        if isinstance(at, int):
            return at >= self.left_by
        if isinstance(at, str):
            return self.left_at[0] <= datetime.fromisoformat(at)
        return self.left_at < (time_of(at), at.position)

    def may(self, id, action="read"):
        return all(self.rules.check(self.state, self.user, each, id) for each in ("read", action))

    def sees(self, id, at=None):
        if not self.may(id) or at is None:
            return self.may(id)
        if not self.is_self_at(at):
            return False
        created = self.state.node(id).created
        if isinstance(at, int):
            return self.lives[at].get(id) == created
        return created == 0 or time_of(self.log[created]) <= datetime.fromisoformat(at)

    def is_own(self, entry):
        event = msgspec.to_builtins(entry.event)
        named = (
            event.get("principal"),
            event.get("member"),
            *(row["principal"] for row in event.get("acl", ())),
        )
        return event["actor"] == self.user or (self.user in named and entry.outcome != "refused")

    def has_lived(self, id, entry):
        created = self.state.node(id).created
        return created == 0 or (time_of(self.log[created]), created) <= (time_of(entry), entry.position)

    def sees_entry(self, position):
        entry = self.log[position]
        event = entry.event
        if not self.is_self_at(entry):
            return False
        if isinstance(event, events.ServiceEvent) or self.is_own(entry):
            return not isinstance(event, events.ServiceEvent)
        id = events.subject_of(event)
        action = "read_acl" if isinstance(event, events.AclEvent | events.MemberEvent) else "read"
        if not self.may(id, action):
            return False
        return (
            self.state.node(id).created == position
            if events.is_creation(event)
            else self.has_lived(id, entry)
        )

    def secrets_in(self, answer, question):
        """The hidden ids and notes that an answer has. What the user asked, did or was given is no secret."""
        text = re.sub(r"The r\d+", "", json.dumps(answer, default=repr))  # A copy has its source's name.
        known = set(re.findall(r"\br\d+\b", repr((question.query, question.body))))
        notes = {int(number) for number in re.findall(r"note (\d+)", text)}
        shown = [entry for entry in self.log if entry.event.note in {f"note {each}" for each in notes}]
        for entry in filter(self.is_own, shown):
            told = repr(entry.event) if entry.event.actor == self.user else events.subject_of(entry.event)
            known.update(re.findall(r"\br\d+\b", told))
        ids = {id for id in re.findall(r"\br\d+\b", text) if id not in known and not self.may(id)}
        hidden = (entry for entry in shown if not self.sees_entry(entry.position))
        return ids | {entry.event.note for entry in hidden if not self.was_given_after_all(entry)}

    def was_given_after_all(self, entry):
        applied = msgspec.structs.replace(entry, outcome="applied")
        return entry.position in self.overturned and self.is_own(applied) and self.is_self_at(entry)


# What each route owes. These compare the user's reply with an admin's to the same question.


def forbidden(promise, asked, mine, full):
    assert mine.status == 403


def same(promise, asked, mine, full):
    assert (mine.status, mine.body) == (full.status, full.body)


def tile(promise, asked, mine, full):
    (forbidden if asked.values["path"].startswith("entries") else same)(promise, asked, mine, full)


def ledger_info(promise, asked, mine, full):
    assert mine.body == full.body | {"refusals": None}


def ledger_list(promise, asked, mine, full):
    assert [each["refusals"] for each in mine.body["ledgers"]] == [None]


def _sees_resource(promise, asked):
    return promise.sees(asked.values["resource"], asked.query.get("at"))


def decision(promise, asked, mine, full):
    def allowed(body):
        return body.get("results", [body])[0].get("allowed", body.get("decision"))

    assert allowed(mine.body) == (allowed(full.body) and _sees_resource(promise, asked))


def acl(promise, asked, mine, full):
    if full.status == 404 or not _sees_resource(promise, asked):
        assert (mine.status, mine.detail) == (404, f"resource: there is no {asked.values['resource']!r}")
        return
    expected = dict(full.body)
    if not promise.may(asked.values["resource"], "read_acl"):
        expected["acl"] = [row for row in expected["acl"] if row["principal"] == promise.user]
    container = "owner" if promise.state.sits_in_owner else "parent"
    if expected[container] is not None and not promise.sees(expected[container], asked.query.get("at")):
        expected[container] = None
    assert mine.body == expected


def who(promise, asked, mine, full):
    if full.status == 404 or not _sees_resource(promise, asked):
        assert mine.status == 404
    else:
        assert mine.body["users"] == [user for user in full.body["users"] if user == promise.user]


def search(promise, asked, mine, full):
    found = full.body["results"]
    if asked.route.operation_id == "search_resources":
        found = [each for each in found if promise.sees(each["id"], asked.query.get("at"))]
    elif not _sees_resource(promise, asked):
        found = []
    assert mine.body["results"] == [
        e for e in found if e.get("type") != "user" or f"user:{e['id']}" == promise.user
    ]


def listing(key):
    def compare(promise, asked, mine, full):
        def shown(body):
            items = (each if isinstance(each, dict) else {"resource": each} for each in body[key])
            return [(each["resource"], each.get("user", promise.user), each.get("actions")) for each in items]

        at = asked.query.get("at")
        expected = {
            repr(each) for each in shown(full.body) if promise.sees(each[0], at) and each[1] == promise.user
        }
        if "under" in asked.query and not promise.sees(asked.query["under"], at):
            expected = set()
        found = shown(mine.body)
        if key == "holdings":  # Hidden routes merge, so the same actions can come in fewer lines.
            assert {each[0] for each in found} == {
                each[0] for each in shown(full.body) if repr(each) in expected
            }
        else:
            assert set(map(repr, found)) == expected

    return compare


def entries(promise, asked, mine, full):
    ids = [asked.query[name] for name in ("resource", "subtree", "under") if name in asked.query]
    if not all(map(promise.may, ids)):
        assert mine.status == 404 or mine.body["events"] == []
        return
    found, every = ([item["position"] for item in reply.body["events"]] for reply in (mine, full))
    if asked.route.operation_id == "report_violations":  # It goes by the verdicts in order of time.
        found, every = ([e for e in some if not promise.is_own(promise.log[e])] for some in (found, every))
    alive = [each for each in every if all(promise.has_lived(id, promise.log[each]) for id in ids)]
    assert found == list(filter(promise.sees_entry, alive))


def entry(promise, asked, mine, full):
    assert mine.status == (200 if promise.sees_entry(asked.values["position"]) else 404)


def stream(promise, asked, mine, full):
    assert [item["position"] for item in mine.body] == list(
        filter(promise.sees_entry, range(len(promise.log)))
    )


def spans(promise, asked, mine, full):
    id = asked.values["resource"]
    if not promise.may(id):
        assert mine.status == 404
        return
    expected = [each for each in full.body["spans"] if promise.has_lived(id, promise.log[each["from"]])]
    expected = [each for each in expected if promise.is_self_at(promise.log[each["from"]])]
    found = [each for each in mine.body["spans"] if each["from"] != (promise.left_at or (0, None))[1]]
    assert [(e["from"], e["to"]) for e in found] == [(e["from"], e["to"]) for e in expected]


def memberships(promise, asked, mine, full):
    at = asked.query.get("at")

    def is_open(group):
        return promise.sees(group, at) and promise.may(group, "read_acl")

    if "group" in asked.query and (full.status == 404 or not is_open(asked.query["group"])):
        assert (mine.status, mine.detail) == (404, f"group: there is no {asked.query['group']!r}")
        return
    direct, every = ([each for each in r.body["memberships"] if each["via"] is None] for r in (mine, full))
    if "member" in asked.query:
        every = [each for each in every if promise.is_self_at(at)]
        every = [each for each in every if not promise.state.sits_in_owner or promise.sees(each["group"], at)]
    assert direct == every
    pairs = {(each["member"], each["group"]) for each in full.body["memberships"]}
    for each in (each for each in mine.body["memberships"] if each["via"] is not None):
        assert (each["member"], each["group"]) in pairs
        assert is_open(each["via" if "group" in asked.query else "group"])


def diff(promise, asked, mine, full):
    ends = asked.query["from"], asked.query.get("to")
    for side in ("gained", "lost"):
        found = {each["resource"] for each in mine.body[side]}
        assert {each["user"] for each in mine.body[side]} <= {promise.user}
        if "under" not in asked.query:
            lasting = {id for id in promise.state.resources() if all(promise.sees(id, at) for at in ends)}
            assert (
                found & lasting
                == {e["resource"] for e in full.body[side] if e["user"] == promise.user} & lasting
            )


def verdict(promise, asked, mine, full):
    if mine.status == 422:
        return
    (sent,) = asked.body["events"] if isinstance(asked.body, dict) else asked.body
    (result,) = mine.body["results"]
    assert result["outcome"] != "flagged"
    if result["outcome"] == "refused" and sent["type"] != "resource.created":
        assert (result["reason"] == "not_found") == (not promise.may(sent["resource"]))


def own_names(promise, asked, mine, full):
    assert mine.body["names"] == [each for each in full.body["names"] if each["principal"] == promise.user]
    assert len(full.body["names"]) > len(mine.body["names"])


def lookup(promise, asked, mine, full):
    assert "user:stranger" in full.body["names"]
    assert (mine.body["names"].keys() - {promise.user}, mine.body["matches"]) == (set(), [[]])


def only_for_admins(promise, asked, mine, full):
    assert mine.status == 403 or "role:admin" in promise.state.groups(promise.user)


PROMISES = {
    # What a review shows to whom is tested with reviews. This ledger has none.
    **dict.fromkeys((name for name, route in ROUTES.items() if "{review}" in route.path), same),
    "list_reviews": same,
    **dict.fromkeys(("set_names", "erase_names", "restore_names"), forbidden),
    **dict.fromkeys(("list_names", "back_up_names"), own_names),
    "look_up_names": lookup,
    **dict.fromkeys(("check", "checks", "evaluation", "evaluations"), decision),
    **dict.fromkeys(("search_subjects", "search_resources", "search_actions"), search),
    **dict.fromkeys(("events", "report_violations"), entries),
    **dict.fromkeys(("get_checkpoint", "get_proof", "list_witnesses", "get_pdp_metadata"), same),
    **dict.fromkeys(("activity", "report_unmanaged", "get_integrity", "verify", "projections"), forbidden),
    **dict.fromkeys(("rebuild", "create_ledger", "add_right"), forbidden),
    **dict.fromkeys(("issue_token", "list_tokens", "revoke_token"), forbidden),
    **dict.fromkeys(("members", "groups"), memberships),
    **dict.fromkeys(("owned", "list_alerts", "report_leavers"), forbidden),
    **dict.fromkeys(("get_evidence", "get_leavers_evidence"), forbidden),
    "acl": acl,
    "who": who,
    "what": listing("resources"),
    "report_holdings": listing("holdings"),
    "report_public": listing("public"),
    "entry": entry,
    "stream": stream,
    "list_spans": spans,
    "list_diff": diff,
    "get_tile": tile,
    "get_ledger": ledger_info,
    "list_ledgers": ledger_list,
    "preview_events": verdict,
    # Last, since they can change the ledger.
    "submit_events": verdict,
    "open_review": only_for_admins,
}
VALID_BODIES = {
    "open_review": {"name": "Mine"},
    "decide_review_items": {"decision": "keep", "matching": {}},
    **{name: {"names": []} for name in ("set_names", "restore_names")},
    "erase_names": {"principal": "user:stranger"},
    "look_up_names": {"terms": [{"text": "A stranger"}], "ids": ["user:stranger"]},
    "create_ledger": {"name": "never"},
    "add_right": {"right": "never"},
    "issue_token": {"name": "never", "scopes": ["admin"]},
}


def test_every_route_has_its_promise():
    assert PROMISES.keys() == ROUTES.keys()


@pytest.mark.parametrize("rules", RULE_SETS)
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2))])
async def test_a_bound_token_gets_what_it_is_promised(shared_node, api, monkeypatch, rules, seed):
    for name in ("GATHER_SECONDS", "REST_SECONDS", "LULL_SECONDS"):
        monkeypatch.setattr(corrector, name, 0.002)
    chance, history = random.Random(f"{rules} {seed}"), timed_history(rules, seed, LENGTH)
    sent = [msgspec.structs.replace(each, note=f"note {n}") for n, each in enumerate(history.events)]
    if delivery := (None, *DELIVERIES)[(seed + RULE_SETS.index(rules)) % 5]:
        sent = delivered(sent, delivery, seed)
    ledger = await api.new_ledger(rules=rules, mode="record")
    await ledger.submit(*msgspec.to_builtins(sent))
    await settled(ledger)
    await set_names(ledger, "user:stranger", "A stranger")
    live = shared_node.service.live_ledger(ledger.name)
    stored = await live.read_entries(shared_node.service.db, range(live.size))
    refusals = (await ledger.get("events", outcome="refused", restate="true", limit=1000))["events"]
    overturned = {each["position"] for each in refusals if each.get("restated", each)["outcome"] != "refused"}
    promise = Promise([decode_entry(stored[position]) for position in sorted(stored)], live.rules, overturned)
    user = await ledger.with_new_token("admin", ledger=ledger.name, user=promise.user)
    ids = [*history.resources, *(id for id in history.resources * 2 if promise.may(id))]

    for name, owed in PROMISES.items():
        for _ in range(1 if owed in (forbidden, same, stream) or name == "submit_events" else ROUNDS):
            asked = draw(ROUTES[name], chance, promise.user, ids, history.actions, len(stored))
            asked = replace(asked, body=VALID_BODIES.get(name, asked.body))
            if "known_at" in asked.query:  # The log alone does not say what had happened by then.
                assert not promise.secrets_in((await asked.put_to(user)).body, asked), asked
            whole = {"known_at": None} | (
                {"limit": 1000} if "limit" in ROUTES[name].query.__struct_fields__ else {}
            )
            asked = asked.with_query(**whole)
            if owed is stream:
                count = sum(map(promise.sees_entry, range(len(stored))))
                asked = replace(asked, query={}, values={"streamed": count})
            mine = await asked.put_to(user)
            full = (
                None if owed in (forbidden, stream, verdict, only_for_admins) else await asked.put_to(ledger)
            )
            assert not promise.secrets_in(mine.body, asked), (name, asked.query, mine.body)
            try:
                owed(promise, asked, mine, full)
            except Exception as error:
                error.add_note(f"{promise.user} asked {name}: {asked.query} {asked.body}")
                raise
