"""The fold is part of the stored format, so these entries are written out by hand, not by a rule set."""

import json
from datetime import UTC, datetime, timedelta

import pytest

from ledger.model.entries import UnreadableEntry, decode_entry, encode_entry
from ledger.model.events import ResourceUpdated
from ledger.model.fold import CannotFold, fold, fold_all
from ledger.model.head import Head
from ledger.model.state import State
from ledger.model.verdicts import APPLIED, next_entry
from tests.support.histories import generate
from tests.support.states import facts_of

TIME = "2026-01-01T00:00:00Z"
GENESIS = {"type": "ledger.created", "actor": "system", "name": "t", "rules": "standard", "mode": "enforce"}
UPDATE = {"type": "resource.updated", "actor": "user:new", "resource": "doc"}


def stored(position, event, effect=None, **more):
    entry = {"v": 1, "position": position, "recorded_at": TIME, "effective_at": TIME, "client": "t"}
    return json.dumps(entry | {"event": event, "outcome": "applied", "effect": effect} | more).encode()


class Log:
    def __init__(self, **effect):
        self.state = State()
        self.changes = fold(self.state, decode_entry(stored(0, GENESIS, effect)))

    def add(self, type, effect=None, **fields):
        event = {"type": type, "actor": "system", **fields}
        self.changes += fold(self.state, decode_entry(stored(self.state.head.position + 1, event, effect)))

    def create(self, resource, parent=None, kind="folder", **effect):
        self.add("resource.created", effect, resource=resource, kind=kind, parent=parent)

    def rows(self, resource):
        return {principal: (row.allow, row.deny) for principal, row in self.state.rows(resource).items()}


@pytest.fixture
def log():
    log = Log()
    log.create("top", owner="user:ann", status="draft")
    log.create("dir", "top", status="draft")
    log.create("doc", "dir", "file", status="draft")
    return log


def test_a_grant_merges_and_each_right_remembers_its_entry(log):
    log.add("permission.granted", resource="doc", principal="user:bob", allow=["read"], deny=["write"])
    log.add("permission.granted", resource="doc", principal="user:bob", allow=["write", "read"])
    row = log.state.rows("doc")["user:bob"]
    assert (row.allow, row.deny, row.since("read"), row.since("write")) == (("read", "write"), (), 4, 5)


def test_a_shorthand_is_spelled_out_and_may_replace_or_empty_the_row(log):
    grant = {"resource": "doc", "principal": "user:bob"}
    log.add("permission.granted", allow=["own"], **grant)
    log.add(
        "permission.granted", {"replace": True, "means": {"rw": ["read", "write"]}}, allow=["rw"], **grant
    )
    assert log.rows("doc") == {"user:bob": (("read", "write"), ())}
    log.add("permission.granted", {"replace": True, "means": {"null": []}}, allow=["null"], **grant)
    assert log.rows("doc") == {}


def test_a_recursive_entry_moves_every_version_below_even_where_it_changes_nothing(log):
    log.add(
        "inheritance.changed",
        {"below": "same", "only_kind": "folder"},
        resource="top",
        inherit=False,
        recursive=True,
    )
    assert [log.state.node(id).inherit for id in ("top", "dir", "doc")] == [False, False, True]
    assert [log.state.version(id) for id in ("top", "dir", "doc")] == [4, 4, 4]


def test_a_partial_deletion_keeps_what_has_another_status_and_all_above_it(log):
    log.create("other", "top", status="draft")
    log.add("resource.published", {"status": "published"}, resource="doc")
    log.add(
        "resource.deleted",
        {"only_status": "draft", "status": "pending_delete"},
        resource="top",
        recursive=True,
    )
    statuses = {id: log.state.node(id).status for id in log.state.resources()}
    assert statuses == dict.fromkeys(["top", "dir", "doc"], "pending_delete")


def test_deleting_a_version_joins_its_neighbours(log):
    log.add("draft.created", resource="v2", source="doc")
    log.add("draft.created", resource="v3", source="v2")
    log.add("resource.deleted", resource="v2")
    assert (log.state.node("doc").successor, log.state.node("v3").predecessor) == ("v3", "doc")


def test_what_is_deleted_leaves_nothing_in_memory(log):
    log.add("member.added", group="group:lab", member="user:ann")
    log.add("permission.granted", resource="doc", principal="group:lab", allow=["read"])
    log.add("resource.deleted", resource="group:lab")
    assert log.rows("doc") == {}
    log.add("resource.deleted", resource="top", recursive=True)
    log.add("resource.deleted", resource="user:ann")
    assert (log.state.top.size(), log.state.top.rows) == (Log().state.top.size(), {})
    assert facts_of(log.state) | {"head": None, "departures": {}} == facts_of(Log().state) | {"head": None}
    assert list(log.state.departures) == ["user:ann"]


def test_changes_can_be_taken_back_and_made_again(log):
    log.add("member.added", group="group:lab", member="user:bob")
    log.add(
        "acl.replaced",
        {"below": "same"},
        resource="top",
        acl=[{"principal": "everyone", "allow": ["read"]}],
        recursive=True,
    )
    log.add("resource.moved", resource="doc", parent="top")
    log.add("resource.deleted", resource="dir")
    after = facts_of(log.state)
    log.state.undo(log.changes)
    assert facts_of(log.state) == facts_of(State())
    log.state.redo(log.changes)
    assert facts_of(log.state) == after


@pytest.mark.parametrize(
    ("type", "fields", "cause"),
    [
        ("resource.updated", {"resource": "nowhere"}, "'nowhere' does not exist"),
        ("resource.created", {"resource": "doc", "kind": "file"}, "'doc' exists already"),
        ("resource.moved", {"resource": "top", "parent": "doc"}, "'top' would sit inside itself"),
        ("resource.deleted", {"resource": "top"}, "'top' still holds something"),
    ],
)
def test_an_entry_that_does_not_fit_is_named_and_changes_nothing(log, type, fields, cause):
    before = facts_of(log.state)
    with pytest.raises(CannotFold, match=f"position 4 cannot be applied: {cause}"):
        log.add(type, actor="user:new", **fields)
    assert facts_of(log.state) == before


def test_no_position_is_skipped(log):
    with pytest.raises(CannotFold, match="expected position 4"):
        fold(log.state, decode_entry(stored(5, GENESIS)))


@pytest.mark.parametrize(
    "newer", [{"v": 2}, {"extra": 1}, {"effect": {"extra": 1}}, {"event": {"type": "future"}}]
)
def test_an_entry_of_a_newer_format_is_not_guessed_at(newer):
    with pytest.raises(UnreadableEntry):
        decode_entry(json.dumps(json.loads(stored(0, GENESIS)) | newer).encode())


def test_recorded_time_stands_still_while_the_clock_is_behind():
    noon = datetime(2026, 1, 1, 12, tzinfo=UTC)
    event = ResourceUpdated(actor="system", resource="doc")
    entry = next_entry(Head(3, noon, 3, noon), event, APPLIED, "t", noon - timedelta(hours=1))
    assert encode_entry(entry) == (
        b'{"v":1,"position":4,"recorded_at":"2026-01-01T12:00:00Z","effective_at":"2026-01-01T12:00:00Z","client":"t",'
        b'"event":{"type":"resource.updated","actor":"system","resource":"doc"},"outcome":"applied"}'
    )


def test_entries_folded_together_give_the_state_that_they_give_one_by_one():
    ledger = generate("standard", "record", seed=3, length=300).ledger
    state = State()
    fold_all(state, ledger.entries[:100])
    changes = fold_all(state, ledger.entries[100:])
    assert facts_of(state) == facts_of(ledger.state)
    state.undo(changes)
    assert facts_of(state) == facts_of(ledger.at(99))


@pytest.mark.parametrize(
    ("last", "error", "cause"),
    [
        (stored(5, UPDATE | {"resource": "nowhere"}), CannotFold, "position 5 .* 'nowhere' does not exist"),
        (stored(6, UPDATE), CannotFold, "position 6 .* expected position 5"),
        (b"{", UnreadableEntry, "not an entry"),
    ],
)
def test_one_bad_entry_takes_back_those_folded_with_it(log, last, error, cause):
    before = facts_of(log.state)
    with pytest.raises(error, match=cause):
        fold_all(log.state, map(decode_entry, [stored(4, UPDATE), last]))
    assert facts_of(log.state) == before
