"""What a submitter should know of an event that may not have done what was meant.

Warnings are worked out as each entry is folded, and are not logged. So an event that is sent again by its
id gets only those that follow from its entry alone.
"""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import UTC, timedelta

from ledger.model import events
from ledger.model.changes import Change, MemberChange, NodeChange, RowChange
from ledger.model.entries import NO_EFFECT, Entry
from ledger.model.expiry import Unexpired
from ledger.model.facts import Row
from ledger.model.names import AUTHENTICATED, is_named_principal, is_user, quoted
from ledger.model.seen_names import SeenNames, names_in, plain_spelling
from ledger.model.state import State
from ledger.model.tree import closure
from ledger.rules import RuleSet
from ledger.service.access.claims import claimed_names
from ledger.service.live_ledger import LiveLedger
from ledger.service.service import Service
from ledger.wire.ledgers import ResultWarning

logger = logging.getLogger(__name__)

MAX_SKEW = timedelta(minutes=1)  # A sender's clock may be this far ahead without a warning.
MAX_WARNINGS = 10  # Of one kind, about one event.
MAX_STILL_ALLOWED = 50  # In one request. Each costs more than judging and logging its event.

_NO_ROW = Row((), (), 0)


class Warnings:
    """The warnings about one request's events.

    For a token that is bound to `user`, they tell only of an ACL that the user may read.
    """

    def __init__(self, ledger: LiveLedger, user: str | None) -> None:
        self._ledger = ledger
        self._state = ledger.state  # Then the branch on which the request is judged.
        self._user = user
        self._is_recording = ledger.settings.mode == "record"
        self._by_position: dict[int, tuple[ResultWarning, ...]] = {}
        self._still_allowed_left = MAX_STILL_ALLOWED
        self._new_names: dict[str, str] = {}  # By plain spelling. The ledger learns of them on commit.

    @property
    def _rules(self) -> RuleSet:
        return self._ledger.rules_in(self._state)

    def observe(self, entry: Entry, changes: Sequence[Change], state: State) -> None:
        """Look at an entry that has just been folded. One of an aborted batch is observed twice."""
        self._state = state
        try:
            found = self._warnings_about(entry, changes)
        except Exception:  # A fault here must not keep a revoke out of the log.
            logger.exception("ledger %s: cannot work out an event's warnings", self._ledger.name)
            found = []
        if found:
            self._by_position[entry.position] = tuple(found)
        elif self._by_position:
            self._by_position.pop(entry.position, None)

    def _warnings_about(self, entry: Entry, changes: Sequence[Change]) -> list[ResultWarning]:
        found: list[ResultWarning] = []
        check = _CHECKS.get(type(entry.event))
        if check is not None and entry.outcome != "refused" and self._can_tell_effect(entry):
            found += check(self, entry, changes)
        if self._user is None:
            # A name is compared when it is brought in, and whenever its event has missed the mark.
            if found or entry.outcome == "refused":
                found += self._similar_names(dict.fromkeys(name for _, name in names_in(entry.event)))
            elif new := _new_names(changes):
                found += self._similar_names(new)
            if events.is_temporary(entry.event) and entry.outcome != "refused":
                found += self._outlasting(entry) if self._can_tell_effect(entry) else ()
        return found

    async def look_for_claims(self, service: Service, entries: Sequence[Entry]) -> None:
        """Add the warnings that take a look at the log. They name owners, so a user's token gets none."""
        if self._user is None:
            for position, found in (
                await claimed_names(service, self._ledger, entries, MAX_WARNINGS)
            ).items():
                self._by_position[position] = (*self._by_position.get(position, ()), *found)

    def of(self, entry: Entry) -> tuple[ResultWarning, ...]:
        """The warnings about an entry of the request, whether it is new or was found by its id."""
        found = self._by_position.get(entry.position, ())
        occurred_at = entry.event.occurred_at
        if occurred_at is None or occurred_at - entry.recorded_at <= MAX_SKEW:
            return found
        text = (
            f"occurred_at {occurred_at.isoformat()} lay in the future. Nothing is scheduled: the event "
            f"counts as of its arrival, {entry.recorded_at.astimezone(UTC).isoformat(timespec='seconds')}"
        )
        return (*found, ResultWarning("future_time", text))

    def _can_tell_effect(self, entry: Entry) -> bool:
        """Whether the state shows what the event did. After a late event, only its correction will."""
        ledger = self._ledger
        if self._is_recording and (entry.late or ledger.is_pending_in(self._state)):
            return False
        if self._user is None:
            return True
        assert not isinstance(entry.event, events.ServiceEvent)
        subject = events.subject_of(entry.event)
        return all(self._rules.check(self._state, self._user, each, subject) for each in ("read", "read_acl"))

    def _revoked(self, entry: Entry, changes: Sequence[Change]) -> Iterator[ResultWarning]:
        event = entry.event
        assert type(event) is events.PermissionRevoked
        rows = [change for change in changes if type(change) is RowChange]
        own = rows[0] if rows and rows[0].resource == event.resource else None  # Any below come after it.
        before = (own and own.before) or _NO_ROW
        after = (own and own.after) or _NO_ROW
        if not rows:
            named = "" if event.rights is None else f" that names {_listed(event.rights, 'or')}"
            text = f"{quoted(event.principal)} had no row on {quoted(event.resource)}{named}"
            yield ResultWarning("nothing_removed", f"nothing was taken away: {text}")
        elif before.deny and (lifted := [right for right in before.deny if right not in after.deny]):
            text = (
                f"{quoted(event.principal)} is no longer denied {_listed(lifted)} on {quoted(event.resource)}"
            )
            yield ResultWarning("denial_lifted", f"{text}, which can give access")
        if self._still_allowed_left < 0:
            return
        rights = self._rules.vocabulary.rights
        meant: Iterable[str]
        if event.rights is not None:
            meant = [right for right in _expanded(entry, event.rights) if right not in before.deny]
        elif own is None:
            meant = rights.names
        else:
            meant = frozenset().union(*(rights.included_in[right] for right in before.allow))
        yield from self._still_allowed(event.principal, meant, event.resource)

    def _granted(self, entry: Entry, changes: Sequence[Change]) -> Iterable[ResultWarning]:
        """A denial takes rights away, and so does a level that replaces a higher one."""
        event = entry.event
        assert type(event) is events.PermissionGranted
        if event.deny:
            return self._still_allowed(event.principal, _expanded(entry, event.deny), event.resource)
        return self._rows_replaced(entry, changes) if entry.effect is not None else ()

    def _rows_replaced(self, entry: Entry, changes: Sequence[Change]) -> list[ResultWarning]:
        event = entry.event
        assert events.is_acl_event(event)
        included_in = self._rules.vocabulary.rights.included_in
        found: list[ResultWarning] = []
        for change in changes:
            if type(change) is RowChange and change.resource == event.resource:
                before = change.before or _NO_ROW
                after = change.after or _NO_ROW
                lost = {each for right in before.allow for each in included_in[right]}
                lost.difference_update(*(included_in[right] for right in after.allow))
                found += self._still_allowed(change.principal, lost.union(after.deny), event.resource)
                if len(found) == MAX_WARNINGS:
                    break
        return found

    def _still_allowed(self, principal: str, rights: Iterable[str], resource: str) -> list[ResultWarning]:
        if self._user is not None:  # The other route may be a group or a folder that the user may not see.
            return []
        if self._still_allowed_left < 0:  # The request has been told so.
            return []
        held, why = self._rules.held(self._state, principal, rights, resource)
        if not held:
            return []
        self._still_allowed_left -= 1
        text = f"{quoted(principal)} still has {_listed(held)} on {quoted(resource)}: {why}"
        found = [ResultWarning("still_allowed", text)]
        if self._still_allowed_left < 0:
            text = f"over {MAX_STILL_ALLOWED} rights stay in force; the later events are not checked for more"
            found.append(ResultWarning("unchecked", text))
        return found

    def _outlasting(self, entry: Entry) -> Iterator[ResultWarning]:
        """What a temporary grant gives may be held in another way too, and then does not end with it."""
        event = entry.event
        assert events.is_temporary(event)
        assert event.expires_at is not None
        then = Unexpired(self._state, event.expires_at)
        if isinstance(event, events.MemberAdded):
            if event.member in then.members(event.group):
                text = f"{quoted(event.member)} is in {quoted(event.group)} for good already"
                yield ResultWarning("outlasts_deadline", text)
            return
        held, why = self._rules.held(then, event.principal, _expanded(entry, event.allow), event.resource)
        if held:
            text = f"{quoted(event.principal)} will still have {_listed(held)} on {quoted(event.resource)}"
            yield ResultWarning("outlasts_deadline", f"{text} after the deadline: {why}")

    def _member_removed(self, entry: Entry, changes: Sequence[Change]) -> Iterator[ResultWarning]:
        event = entry.event
        assert type(event) is events.MemberRemoved
        if not any(type(change) is MemberChange for change in changes):
            text = f"{quoted(event.member)} was not a direct member of {quoted(event.group)}"
            yield ResultWarning("nothing_removed", f"nothing was taken away: {text}")
        if self._user is None:
            state = self._state
            members = state.members(event.group)
            starts = [event.member, AUTHENTICATED] if is_user(event.member) else [event.member]
            if through := [name for name in closure(starts, state.groups) if name in members]:
                text = f"{quoted(event.member)} is still in {quoted(event.group)}"
                yield ResultWarning("still_member", f"{text}, through {quoted(min(through))}")

    def _deleted(self, entry: Entry, changes: Sequence[Change]) -> Iterator[ResultWarning]:
        event = entry.event
        assert type(event) is events.ResourceDeleted
        if is_named_principal(event.resource) and not any(
            _ends_access(each, event.resource) for each in changes
        ):
            text = f"{quoted(event.resource)} had no row and no membership, and owned nothing"
            yield ResultWarning("nothing_removed", f"nothing was taken away: {text}")

    def _similar_names(self, names: Iterable[str]) -> list[ResultWarning]:
        found = []
        for name in names:
            plain = plain_spelling(name)
            for other in (*SeenNames(self._state).spelt(plain), self._new_names.setdefault(plain, name)):
                if other != name and self._state.node(other) is not None:
                    found.append(ResultWarning("similar_name", _similar(name, other)))
                    break
        return found[:MAX_WARNINGS]


_CHECKS: dict[type, Callable[[Warnings, Entry, Sequence[Change]], Iterable[ResultWarning]]] = {
    events.PermissionRevoked: Warnings._revoked,
    events.PermissionGranted: Warnings._granted,
    events.AclReplaced: Warnings._rows_replaced,
    events.MemberRemoved: Warnings._member_removed,
    events.ResourceDeleted: Warnings._deleted,
}


def hidden_rights(ledger: LiveLedger) -> tuple[ResultWarning, ...]:
    """Warn of each custom right that `check` takes for the action of the same name."""
    return tuple(
        ResultWarning(
            "hidden_right",
            f"{quoted(right)} is also the name of an action, which needs {need}. "
            f"A question about {quoted(right)} means the action, so a grant of this right does not answer it",
        )
        for right, need in ledger.rules.hidden_rights().items()
    )


def _new_names(changes: Sequence[Change]) -> list[str]:
    return [change.id for change in changes if type(change) is NodeChange and change.before is None]


def _ends_access(change: Change, principal: str) -> bool:
    """Whether a change that deleting a principal made is to more than the principal's own node."""
    return type(change) in (RowChange, MemberChange) or (
        type(change) is NodeChange and change.id != principal
    )


def _expanded(entry: Entry, rights: Iterable[str]) -> list[str]:
    means = (entry.effect or NO_EFFECT).means or {}
    return [right for name in rights for right in means.get(name, (name,))]


def _similar(name: str, other: str) -> str:
    if name.lower() == other.lower():
        return f"{quoted(name)} is not {quoted(other)}, from which it differs only in case"
    escaped = [quoted(each).encode("ascii", "backslashreplace").decode() for each in (name, other)]
    return f"{escaped[0]} is not {escaped[1]}, from which it differs only in case or Unicode form"


def _listed(rights: Iterable[str], word: str = "and") -> str:
    *first, last = map(quoted, rights)
    return f"{', '.join(first)} {word} {last}" if first else last
