"""The window and its corrections, with no database: many histories in many orders."""

import random
from datetime import UTC, datetime

import pytest
from msgspec.structs import asdict

from ledger.model.entries import Effect, decode_entry, encode_entry
from ledger.model.events import LedgerCreated, LedgerRestated
from ledger.model.fold import fold, fold_all
from ledger.model.state import State
from ledger.model.verdicts import Verdict, next_entry
from ledger.rules import RULE_SETS, rule_set
from ledger.timeline.window import Window
from tests.support.feeds import DELIVERIES, delivered, in_order, timed_history
from tests.support.states import facts_of


class Log:
    def __init__(self, rules):
        self.rules, self.state, self.entries = rule_set(rules), State(), []
        self.window = Window(self.state)
        origin = LedgerCreated(actor="system", name="t", rules=rules, mode="record")
        self.append(origin, Verdict("applied", effect=self.rules.genesis))

    def append(self, event, verdict=None):
        before = self.state.head
        verdict = verdict or self.rules.judge(self.state, event, enforce=False)
        data = encode_entry(next_entry(before, event, verdict, "test", datetime.now(UTC)))
        self.entries.append(decode_entry(data))
        changes = fold(self.state, self.entries[-1])
        self.window.follow([data], changes, before)

    def correct(self):
        """One entry for each fact, so that every state in between has to be sound."""
        list(self.window.sort(self.rules))
        facts, known_at = list(self.window.drift.facts()), self.state.head.position
        for number, fact in enumerate([*facts, None]):
            event = LedgerRestated(
                actor="system",
                known_at=known_at,
                late_entries=(),
                refusals=self.window.refusals,
                continued=number < len(facts),
            )
            self.append(event, Verdict("applied", effect=fact and Effect(facts=(fact,))))

    def facts(self):
        """The state, with the ids of events in place of positions."""
        ids = [entry.event.id for entry in self.entries]
        cited = ("created", "parent_since", "owner_since", "inherit_since", "status_since", "published")
        facts = facts_of(self.state)
        nodes, rows, members = facts["nodes"], facts["rows"], facts["members"]
        return (
            {
                id: asdict(node) | {"changed": None} | {key: ids[getattr(node, key) or 0] for key in cited}
                for id, node in nodes.items()
            },
            {
                (id, who): (
                    row.allow,
                    row.deny,
                    row.copied_from,
                    [ids[row.since(r)] for r in row.allow + row.deny],
                )
                for id in rows
                for who, row in rows[id].items()
            },
            {(group, member): ids[at] for group in members for member, at in members[group].items()},
            self.state.head.refusals,
        )


@pytest.mark.parametrize("rules", RULE_SETS)
def test_corrections_give_the_state_of_the_same_events_in_order_and_cite_the_same_entries(rules):
    corrected = 0
    for seed in range(3):
        events = timed_history(rules, seed, 90).events
        for delivery in DELIVERIES:
            arrived, chance = delivered(events, delivery, seed), random.Random(seed)
            log, reference = Log(rules), Log(rules)
            for event in arrived:
                log.append(event)
                if chance.random() < 0.06:
                    log.correct()
                elif chance.random() < 0.06:
                    list(log.window.sort(log.rules))
            log.correct()
            for event in in_order(arrived):
                reference.append(event)
            assert log.facts() == reference.facts(), (seed, delivery)
            assert log.state.head.disorder.is_settled
            assert not log.window.drift.patches
            corrected += any(entry.effect and entry.effect.facts for entry in log.entries)
    assert corrected >= 9


def test_a_feed_in_order_leaves_no_work():
    log = Log("standard")
    for event in timed_history("standard", 0, 60).events:
        log.append(event)
        assert log.window.is_idle
    assert log.state.head.disorder.stretches == ()


@pytest.mark.parametrize("read_at_once", [5, 6])
def test_entries_that_were_read_together_with_the_ledgers_creation_are_left_to_a_replay(read_at_once):
    first, *rest = timed_history("standard", 0, 5).events
    log = Log("standard")
    for event in [*rest, first]:
        log.append(event)
    state = State()
    window = Window(state)
    for entries in (log.entries[:read_at_once], log.entries[read_at_once:]):
        before = state.head
        window.follow([*map(encode_entry, entries)], fold_all(state, entries), before)
    assert not window.is_idle
    assert not window.can_place_all()


def test_a_window_keeps_to_its_capacity_and_knows_what_it_cannot_place():
    first, *rest = timed_history("standard", 0, 60).events
    log = Log("standard")
    log.window.capacity = 40
    for event in [*rest[:-3], rest[-1], rest[-3]]:
        log.append(event)
    assert log.window.can_place_all()
    log.append(first)
    assert not log.window.can_place_all()
    list(log.window.sort(log.rules))
    assert log.window.first_misplaced == len(log.entries) - 1
