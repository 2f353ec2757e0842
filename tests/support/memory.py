"""A whole ledger in memory: the real rules, entries and fold, with no database and no server."""

from datetime import UTC, datetime, timedelta

from ledger.model.decoding import convert
from ledger.model.entries import decode_entry, encode_entry
from ledger.model.events import Event, LedgerCreated
from ledger.model.fold import fold
from ledger.model.senders import marked_as_bound
from ledger.model.state import State
from ledger.model.validation import validate
from ledger.model.verdicts import Verdict, next_entry
from ledger.rules import rule_set

START = datetime(2024, 1, 1, tzinfo=UTC)


class MemoryLedger:
    """`entries`, `encoded` and `changes` have an item for each position. Entries are a second apart."""

    def __init__(self, rules="standard", mode="enforce", rights=None, name="test", strict=False):
        self.rules = rule_set(rules, rights, strict)
        self.mode = mode
        self.state = State()
        self.entries, self.encoded, self.changes = [], [], []
        settings = LedgerCreated(
            actor="system", name=name, rules=rules, mode=mode, rights=self.rules.rights_table, strict=strict
        )
        self._append(settings, Verdict("applied", effect=self.rules.genesis))

    @property
    def position(self):
        return self.state.head.position

    def judge(self, event, bound=False):
        """The verdict that an event, or its JSON form as a dict, would get. Raises `Invalid`."""
        event = as_event(event)
        validate(event)
        self.rules.validate(event)
        return self.rules.judge(self.state, event, enforce=self.mode == "enforce", bound=bound)

    def submit(self, event, bound=False):
        """Judge an event, log it and return its entry."""
        event = as_event(event)
        verdict = self.judge(event, bound)
        return self._append(event, marked_as_bound(verdict) if bound else verdict)

    def check(self, principal, action, resource, kind=None):
        self.rules.validate_question(principal, action, kind)
        return self.rules.check(self.state, principal, action, resource, kind)

    def at(self, position):
        """A new `State`, as it was just after this position."""
        state = State()
        for changes in self.changes[: position + 1]:
            state.redo(changes)
        return state

    def _append(self, event, verdict):
        now = START + timedelta(seconds=len(self.entries))
        data = encode_entry(next_entry(self.state.head, event, verdict, "test", now))
        entry = decode_entry(data)
        self.changes.append(fold(self.state, entry))
        self.entries.append(entry)
        self.encoded.append(data)
        return entry


def as_event(event):
    return convert(event, Event) if isinstance(event, dict) else event
