"""Trying an import out on a copy of the ledger, so that all of it is checked before any of it is logged."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any

import msgspec
from msgspec.structs import replace

from ledger.importing.context import ImportContext, ParsedEvent, derived_id
from ledger.importing.diagnostics import Diagnostics
from ledger.importing.merging.provenance_index import ProvenanceIndex
from ledger.model.entries import Entry, encode_entry
from ledger.model.errors import Invalid
from ledger.model.events import Event, LoggedEvent, Mode, RightAdded, is_temporary, subject_of, type_of
from ledger.model.expiry import horizon
from ledger.model.fold import fold
from ledger.model.names import quoted
from ledger.model.senders import is_bound
from ledger.model.state import Change, State
from ledger.model.validation import validate
from ledger.model.verdicts import APPLIED, Verdict, next_entry
from ledger.rules import RuleSet, rule_set
from ledger.rules.added_rights import validate_addition, with_rights

_CLIENT = "x" * 200  # Room in each entry for the token's name and id.

_canonical = msgspec.json.Encoder(order="sorted").encode


class DryRun:
    """A copy of a ledger in memory, on which events are tried.

    Without the log it only checks that events are valid, and without rules that they are well formed.
    """

    def __init__(self, rules: RuleSet | None = None, mode: Mode = "enforce") -> None:
        self.rules = rules
        self.state = State()
        self.logged_ids: dict[str, int] = {}  # By id, the hash of the event.
        self.refusals: dict[str, Entry] = {}  # By id, the entries of the log that were refused.
        self.repeats = 0
        self.loaded = 0  # How many entries of the log it has taken in.
        self.planned: list[bytes] = []  # In a `record` ledger, those that follow them, but for a trial's.
        self.provenance = ProvenanceIndex()
        self._tried: list[tuple[str, list[Change]]] | None = None  # In a trial, each event's id and changes.
        self._enforce = mode == "enforce"
        self._now = datetime.now(UTC)

    @property
    def keywords(self) -> list[str]:
        """The rights and kinds of the ledger's rules."""
        if self.rules is None:
            return []
        vocabulary = self.rules.vocabulary
        return [*vocabulary.rights.names, *vocabulary.rights.shorthands, *(vocabulary.kinds or ())]

    def context(self, **options: Any) -> ImportContext:
        """Make what an importer is given: this copy, and the options."""
        return ImportContext(
            self.state,
            self.logged_ids,
            self.keywords,
            rules=self.rules,
            provenance=self.provenance,
            **options,
        )

    @contextmanager
    def trial(self, *, keep: bool) -> Iterator[None]:
        """Undo what the block simulates if it fails, and without `keep` also if it does not."""
        outer = self._tried
        tried = self._tried = []
        is_kept = False
        try:
            yield
            is_kept = keep
        finally:
            self._tried = outer
            if not is_kept:
                for id, changes in reversed(tried):
                    self.logged_ids.pop(id, None)
                    self.state.undo(changes)
            elif outer is not None:
                outer += tried

    def load(self, entry: Entry) -> None:
        """Take in the next entry of the ledger's log."""
        self._fold(entry)
        self.loaded += 1
        if entry.event.id is not None and not is_bound(entry):  # A user's own ids block nobody.
            self.logged_ids[entry.event.id] = _content_hash(entry.event)
            if entry.outcome == "refused":
                self.refusals[entry.event.id] = entry

    def add_right(self, added: RightAdded) -> None:
        """Let the rules gain a right. Raises `Invalid` if they cannot."""
        assert self.rules is not None
        validate_addition(self.rules, added)
        self.rules = rule_set(self.rules.name, with_rights(self.rules.rights_table or {}, [added]))

    def adopt(self, facts: State) -> None:
        """Take over another state's facts, in the object that importers hold. The log's head stays."""
        facts.head = self.state.head
        facts.origin = self.state.origin
        facts.deadlines = self.state.deadlines
        for name in State.__struct_fields__:
            setattr(self.state, name, getattr(facts, name))

    def judge(self, event: Event) -> Verdict:
        """The verdict that a valid event would get now. Without the log, it is taken to apply."""
        if self.rules is None or self.state.origin is None:
            return APPLIED
        return self.rules.judge(self.state, event, enforce=self._enforce)

    def check_repeat(self, parsed: ParsedEvent) -> None:
        """Raise `Invalid` unless an event whose id is logged is the one that was logged."""
        id = parsed.event.id or ""
        if not parsed.id_decides and self.logged_ids[id] != _content_hash(parsed.event):
            raise Invalid(f"{quoted(id)} was used before, for an event with other content", field="id")

    def simulate(
        self, events: Iterable[ParsedEvent], diagnostics: Diagnostics
    ) -> Iterator[tuple[ParsedEvent, Entry]]:
        """Yield each event that is not logged yet, with the entry that it would become. Faults come last."""
        for parsed in events:
            try:
                result = self._simulate_one(parsed, diagnostics)
            except Invalid as error:
                diagnostics.fault(parsed.location, error)
                if parsed.must_apply:  # What follows would build on it.
                    break
            else:
                if result is not None:
                    yield result
        diagnostics.raise_faults()

    def _simulate_one(
        self, parsed: ParsedEvent, diagnostics: Diagnostics
    ) -> tuple[ParsedEvent, Entry] | None:
        event = parsed.event
        state = self.state
        rules = self.rules
        validate(event)
        if rules is not None:
            rules.validate(event)
        if event.id is None:
            # With the position in it, a change that is undone and made again gets a new id.
            event = replace(event, id=derived_id(state.head.position, event))
            parsed = replace(parsed, event=event)
        elif event.id in self.logged_ids:
            self.check_repeat(parsed)
            self.repeats += 1
            return None

        has_log = state.origin is not None
        self._end_due(event)
        verdict = self.judge(event)
        if parsed.must_apply and verdict.outcome == "refused":
            raise Invalid(
                f"the ledger would refuse {type_of(event)} on {quoted(subject_of(event))}: {verdict.detail}"
            )
        if parsed.was_refused and verdict.outcome != "refused":
            diagnostics.warn(
                "skipped an event that its own ledger refused, and that might apply here", parsed.location
            )
            return None
        entry = next_entry(state.head, event, verdict, _CLIENT, self._now)
        data = encode_entry(entry)
        changes = self._fold(entry) if has_log else []
        if self._tried is not None:
            self._tried.append((event.id or "", changes))
        elif not self._enforce:
            self.planned.append(data)
        if not parsed.must_apply:
            self.logged_ids[event.id or ""] = _content_hash(event)
        return parsed, entry

    def _end_due(self, event: Event) -> None:
        """Add the ends that the service will log before an event."""
        state = self.state
        for end in state.ends_due(horizon(state, event, self._now)):
            entry = next_entry(state.head, end, APPLIED, _CLIENT, self._now)
            changes = self._fold(entry)
            if self._tried is not None:
                self._tried.append(("", changes))
            elif not self._enforce:
                self.planned.append(encode_entry(entry))

    def _fold(self, entry: Entry) -> list[Change]:
        self.provenance.take_in(entry)
        return fold(self.state, entry)


def _content_hash(event: LoggedEvent) -> int:
    if event.occurred_at is not None:
        event = replace(event, occurred_at=event.occurred_at.astimezone(UTC))
    if is_temporary(event) and event.expires_at is not None:
        event = replace(event, expires_at=event.expires_at.astimezone(UTC))
    return hash(_canonical(event))
