"""Trying an import out on a copy of the ledger, so that all of it is checked before any of it is logged."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any

from msgspec.structs import replace

from ledger.disk.scratch_state import ScratchState
from ledger.disk.spill import SpillDict, SpillList, in_batches
from ledger.importing.context import ImportContext, ParsedEvent, canonical_json, derived_id
from ledger.importing.diagnostics import Diagnostics, SourceLocation
from ledger.importing.merging.provenance_index import ProvenanceIndex
from ledger.importing.plan import PlannedEntry
from ledger.model.changes import Change
from ledger.model.entries import MAX_ENTRY_BYTES, Entry, encode_entry
from ledger.model.errors import Invalid
from ledger.model.events import Event, LoggedEvent, Mode, RightAdded, is_temporary, subject_of, type_of
from ledger.model.expiry import horizon
from ledger.model.fold import fold, fold_all
from ledger.model.names import quoted
from ledger.model.senders import is_bound
from ledger.model.state import State
from ledger.model.validation import validate
from ledger.model.verdicts import APPLIED, Verdict, next_entry
from ledger.rules import RuleSet, rule_set
from ledger.rules.added_rights import validate_addition, with_rights

_CLIENT_BYTES = 200  # Room in each entry for the token's name and id.
_FOLDED_AT_ONCE = 256


class DryRun:
    """A copy of a ledger, on which events are tried.

    Without the log it only checks that events are valid, and without rules that they are well formed.
    """

    def __init__(self, rules: RuleSet | None = None, mode: Mode = "enforce") -> None:
        self.rules = rules
        self.state: State = ScratchState()
        # What it notes of each entry besides the state. An import that will not ask can do without.
        self.notes_ids = True
        self.notes_provenance = True
        self.logged_ids: SpillDict[int] = SpillDict(int)  # By id, the hash of the event.
        self.refusals: SpillDict[Entry] = SpillDict(Entry)  # By id, the entries of the log that were refused.
        self.repeats = 0
        self.loaded = 0  # How many entries of the log it has taken in.
        self.planned: SpillList[PlannedEntry] = SpillList(PlannedEntry)  # Those after them, but a trial's.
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

    def load(self, entries: Iterable[Entry]) -> None:
        """Take in the next entries of the ledger's log."""
        for some in in_batches(entries, _FOLDED_AT_ONCE):
            fold_all(self.state, some)
            self.loaded += len(some)
            for entry in some if self.notes_provenance else ():
                self.provenance.take_in(entry)
            for entry in some if self.notes_ids else ():
                if entry.event.id is not None and not is_bound(entry):  # A user's own ids block nobody.
                    self.logged_ids[entry.event.id] = _content_hash(entry.event)
                    if entry.outcome == "refused":
                        self.refusals[entry.event.id] = entry

    def resume(self, state: State) -> None:
        """Begin with the state that the log's first entries lead to, in place of those entries."""
        assert not self.notes_ids
        assert not self.notes_provenance
        self._become(state)
        self.loaded = state.head.position + 1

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
        self._become(facts)

    def _become(self, state: State) -> None:
        for name in State.__struct_fields__:
            setattr(self.state, name, getattr(state, name))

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
        if state.deadlines.ends:
            self._end_due(event, parsed.location)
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
        entry = next_entry(state.head, event, verdict, "", self._now)
        data = encode_entry(entry)
        if len(data) + _CLIENT_BYTES > MAX_ENTRY_BYTES:
            encode_entry(replace(entry, client="x" * _CLIENT_BYTES))  # It raises, and names the field.
        changes = self._fold(entry) if has_log else []
        if self._tried is not None:
            self._tried.append((event.id or "", changes))
        else:
            self.planned.append(PlannedEntry(data, parsed.location, parsed.must_apply))
        if not parsed.must_apply:
            self.logged_ids[event.id or ""] = _content_hash(event)
        return parsed, entry

    def _end_due(self, event: Event, location: SourceLocation) -> None:
        """Add the ends that the service will log before an event."""
        state = self.state
        for end in state.ends_due(horizon(state, event, self._now)):
            entry = next_entry(state.head, end, APPLIED, "", self._now)
            changes = self._fold(entry)
            if self._tried is not None:
                self._tried.append(("", changes))
            else:
                self.planned.append(PlannedEntry(encode_entry(entry), location, is_sent=False))

    def _fold(self, entry: Entry) -> list[Change]:
        if self.notes_provenance:
            self.provenance.take_in(entry)
        return fold(self.state, entry)


def _content_hash(event: LoggedEvent) -> int:
    if event.occurred_at is not None:
        event = replace(event, occurred_at=event.occurred_at.astimezone(UTC))
    if is_temporary(event) and event.expires_at is not None:
        event = replace(event, expires_at=event.expires_at.astimezone(UTC))
    return hash(canonical_json(event))
