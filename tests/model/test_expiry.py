"""Temporary grants in the fold, with no database: against brute force, in order and out of it."""

import random
from datetime import timedelta

import pytest
from msgspec.structs import replace

from ledger.model.entries import Effect, decode_entry, encode_entry, needs_format_2
from ledger.model.events import LedgerCreated, LedgerRestated, is_expiry, is_temporary
from ledger.model.expiry import Unexpired
from ledger.model.fold import fold
from ledger.model.state import State
from ledger.model.verdicts import APPLIED, Verdict, next_entry
from ledger.rules import RULE_SETS, rule_set
from ledger.service.batch import Batch, Composition, Submission
from ledger.timeline.offline import what_happened
from ledger.timeline.window import Window
from ledger.wire.shown_rows import shown_row
from tests.support.api import added, created, event, granted, revoked
from tests.support.expiring import BruteForce, access_in, expiring_history
from tests.support.feeds import DELIVERIES, START, day, delivered, in_order
from tests.support.memory import as_event

LATER = START + timedelta(500)


class Log:
    """A ledger that is appended to as a node does it, with a clock that the test sets."""

    def __init__(self, rules="standard", mode="enforce"):
        self.rules, self.state, self.mode = rule_set(rules), State(), mode
        origin = LedgerCreated(
            actor="system", name="t", rules=rules, mode=mode, rights=self.rules.rights_table
        )
        first = next_entry(self.state.head, origin, replace(APPLIED, effect=self.rules.genesis), "t", START)
        fold(self.state, first)
        self.encoded, self.window = [encode_entry(first)], Window(self.state)

    @property
    def entries(self):
        return list(map(decode_entry, self.encoded))

    def submit(self, now, *events):
        """With no events, it logs the ends that are due."""

        def judge(state, event):
            return self.rules.judge(state, event, enforce=self.mode == "enforce")

        return self._commit(Submission(list(map(as_event, events)), judge, "t"), now)

    def correct(self):
        list(self.window.sort(self.rules))
        fields = {"known_at": self.state.head.position, "late_entries": (), "refusals": self.window.refusals}
        verdict = Verdict("applied", effect=Effect(facts=tuple(self.window.drift.facts())))
        self._commit(
            Composition(lambda state: [(LedgerRestated(actor="system", **fields), verdict)], "t"), LATER
        )

    def _commit(self, submission, now):
        before, batch = self.state.head, Batch(self.state.branch(), (), now)
        entries = batch.add(submission)
        self.state.adopt(batch.state)
        self.encoded += batch.encoded
        if self.mode == "record" and batch.encoded:
            self.window.follow(batch.encoded, batch.changes, before)
        return entries


def access(state, time=None):
    return access_in(state if time is None else Unexpired(state, time), [node.id for node in state.nodes()])


def ended_by(time):
    return lambda grant: grant.event.expires_at <= time


@pytest.mark.parametrize("mode", ["enforce", "record"])
@pytest.mark.parametrize("rules", RULE_SETS)
def test_every_position_agrees_with_brute_force_and_so_does_any_later_time(rules, mode):
    effective_ends = 0
    for seed in range(2):
        log, chance = Log(rules, mode), random.Random(seed)
        for each in expiring_history(rules, seed, 120).events:
            log.submit(each.occurred_at if mode == "enforce" else LATER, each)
        log.submit(LATER)
        assert log.state.deadlines.ends == {}
        assert log.state.head.disorder.stretches == ()

        state, brute, reached = State(), BruteForce(log.entries[0]), (START, 0)
        for entry in log.entries:
            changes = fold(state, entry)
            if is_expiry(entry.event):
                assert entry.effective_at == entry.event.occurred_at
                effective_ends += len(changes) > 2
                reached = entry.effective_at, entry.event.grant
            elif entry.position:
                brute.take(entry)
                reached = entry.effective_at, entry.position
            expected = brute.access(lambda grant, to=reached: (grant.event.expires_at, grant.position) <= to)
            assert access(state) == expected, (seed, entry)
            then = reached[0] + timedelta(chance.randrange(20))
            assert access(state, then) == brute.access(ended_by(then)), (seed, entry, then)
    assert effective_ends > 4


@pytest.mark.parametrize("rules", RULE_SETS)
def test_any_delivery_agrees_with_brute_force_on_what_is_known(rules):
    for seed, delivery in enumerate(DELIVERIES):
        events = expiring_history(rules, seed, 70).events
        arrived, chance, log = delivered(events, delivery, seed), random.Random(seed), Log(rules, "record")
        for count, each in enumerate(arrived, 1):
            (entry,) = log.submit(LATER, each)
            if chance.random() < 0.05:
                log.submit(LATER)
            if count < len(arrived) and chance.random() > 0.1:
                continue
            reference = Log(rules, "record")
            reference.submit(LATER, *in_order(arrived[:count]))
            when = START + timedelta(chance.randrange(70))
            brute = BruteForce(reference.entries[0])
            for known in reference.entries[1:]:
                if known.effective_at <= when:
                    brute.take(known)
            found = what_happened(log.encoded[: entry.position + 1].copy, when)
            assert access(found.state) == brute.access(ended_by(when)), (seed, count, when)

            log.correct()
            assert not log.window.drift.patches
            for time in (log.state.head.latest, log.state.head.latest + timedelta(6)):
                assert access(log.state, time) == access(reference.state, time), (seed, count)
        log.submit(LATER)
        reference.submit(LATER)
        assert access(log.state) == access(reference.state)
        assert not any(row.layers for node in log.state.nodes() for row in log.state.rows(node.id).values())


def until(number, *allow, **fields):
    return granted("system", "doc", "bob", *allow, expires_at=day(number), **fields)


def always(*allow, **fields):
    return granted("system", "doc", "bob", *allow, **fields)


REPLACED = event(
    "acl.replaced", "system", resource="doc", acl=[{"principal": "user:bob", "allow": ["write"]}]
)
CASES = {  # The rules, the events, and bob's row on days 0 to 3.
    "a level comes back": ("irods", [always("read"), until(2, "own")], "own|own|read|read"),
    "a lower level gives way": ("irods", [always("own"), until(1, "read")], "read|own|own|own"),
    "levels end in turn": ("irods", [until(3, "write"), until(1, "own")], "own|write|write|"),
    "a level for good": ("irods", [always("own"), until(2, "write"), always("read")], "read|read|read|read"),
    "a deny comes back": ("standard", [always(deny=["read"]), until(1, "read")], "read|-read|-read|-read"),
    "a deny ends": ("standard", [always("read"), until(1, deny=["read"])], "-read|read|read|read"),
    "extended": ("standard", [until(1, "read"), until(3, "read")], "read|read|read|"),
    "shortened": ("standard", [until(3, "read"), until(1, "read")], "read|||"),
    "made permanent": ("standard", [until(1, "read"), always("read")], "read|read|read|read"),
    "held already": ("standard", [always("read"), until(1, "read")], "read|read|read|read"),
    "another right": ("standard", [until(1, "write"), always("read")], "read write|read|read|read"),
    "revoked below": (
        "standard",
        [always("read"), until(2, "write"), revoked("system", "doc", "bob", rights=["read"])],
        "write|write||",
    ),
    "revoked": ("irods", [always("read"), until(2, "own"), revoked("system", "doc", "bob")], "|||"),
    "replaced": ("standard", [always("read"), until(1, "write"), REPLACED], "write|write|write|write"),
}


@pytest.mark.parametrize(("rules", "events", "expected"), CASES.values(), ids=CASES)
def test_a_row_becomes_what_it_would_have_been_and_says_so_beforehand(rules, events, expected):
    log = Log(rules)
    log.submit(START, created("system", "doc"), *events)
    first = log.state.row("doc", "user:bob")
    shown = () if first is None else (row := shown_row("user:bob", first), *row.then)

    def words(row):
        return "" if row is None else " ".join([*row.allow, *(f"-{right}" for right in row.deny)])

    found, foretold = [], []
    for time in (START + timedelta(number) for number in range(4)):
        log.submit(time)
        found.append(words(log.state.row("doc", "user:bob")))
        foretold.append(words(next((each for each in shown if (each.expires_at or LATER) > time), None)))
    assert "|".join(found) == "|".join(foretold) == expected


def test_an_enforce_ledger_logs_only_the_ends_of_grants_that_still_stand():
    log = Log()
    joined = [added("system", "group:lab", "cy", expires_at=day(number)) for number in (1, 4)]
    log.submit(START, created("system", "doc"), until(1, "read"), until(2, "read"), *joined)
    log.submit(START, until(3, "write"), revoked("system", "doc", "bob", rights=["write"]))
    log.submit(LATER)
    assert [each.event.grant for each in log.entries if is_expiry(each.event)] == [3, 5]
    for entry in log.entries:
        assert needs_format_2(entry) == (is_expiry(entry.event) or is_temporary(entry.event))
