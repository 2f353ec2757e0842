"""What a token may see of a ledger. Only a token that is bound to a user sees less than everything.

It is always the present that decides, also for a question about the past: whoever has lost access
has lost it to the history too.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import ParamSpec, TypeVar

from msgspec import UNSET
from msgspec.structs import replace

from ledger.model import events, work
from ledger.model.entries import NO_EFFECT, Entry
from ledger.model.errors import Forbidden, NotFound
from ledger.model.expiry import as_of_now
from ledger.model.facts import Row, View
from ledger.model.head import Head
from ledger.model.names import is_named_principal, quoted
from ledger.model.senders import is_bound, unmarked
from ledger.model.state import State
from ledger.rules import Checker, concealed, must_exist
from ledger.service.access.lives import Lives, Moment
from ledger.service.access.tokens import Caller
from ledger.service.live_ledger import LiveLedger
from ledger.service.service import Service
from ledger.store import clock
from ledger.wire.history import Difference, Facts
from ledger.wire.questions import Step

HIDDEN = "(hidden)"
_CONTAINERS_AND_SOURCES = ("parent", "source", "owner")

_T = TypeVar("_T")
_P = ParamSpec("_P")


def no_such(resource: str, field: str = "resource") -> NotFound:
    """The one answer for a resource that is missing and for one that may not be seen."""
    return NotFound(f"there is no {quoted(resource)}", field=field)


class Visibility:
    """What one caller may see of one ledger. Each method takes the moment that is asked about.

    An id can be used again, and reading today's resource gives no view of an earlier one that had
    the same id. Otherwise anyone could read a deleted resource's history by creating its id anew.
    A user's name can be used again too, and its new bearer sees nothing from before its last deletion.
    """

    def __init__(self, service: Service, caller: Caller, ledger: LiveLedger) -> None:
        self.user = caller.user
        self._token_id = caller.token_id
        self._ledger = ledger
        self._lives = Lives(service, ledger)
        self._held: State | None = None
        self._checker: tuple[Head, Checker] | None = None  # It is good while the state has that head.

    @property
    def goes_by_position(self) -> bool:
        """Whether positions alone say what belongs to the resources that the caller may read."""
        return self.user is None or self._lives.are_in_order

    async def prepare(self, entries: Iterable[Entry], ids: Iterable[str] = ()) -> None:
        """Load what it takes to show these entries in full, and to judge further ids at their moments."""
        if not self.goes_by_position:
            fields = ("resource", "group", *_CONTAINERS_AND_SOURCES)
            named = (getattr(entry.event, field, None) for entry in entries for field in fields)
            await self._lives.learn({*ids, *filter(None, named)})

    def holding(self, question: Callable[_P, _T]) -> Callable[_P, _T]:
        """Wrap work that takes turns, so that the present which decides for it stays still meanwhile."""
        if self.user is None:
            return question

        def held(*args: _P.args, **kwargs: _P.kwargs) -> _T:
            self._held = state = self._ledger.state.hold(work.MAX_READS_PER_QUESTION)
            self._checker = None
            try:
                return question(*args, **kwargs)
            finally:
                state.release()
                self._held = self._checker = None

        return held

    def watching(self, question: Callable[[View], _T]) -> Callable[[View], _T]:
        """Wrap a question about the past, so that within it an id is hidden if something else had it then."""
        return self.holding(question if self.goes_by_position else partial(self._lives.within, question))

    def reads(self, resource: str, at: Moment) -> bool:
        return self._may("read", resource, at)

    def reads_acl(self, resource: str, at: Moment) -> bool:
        return self._may("read", resource, at) and self._may("read_acl", resource, at)

    def is_self(self, principal: str, at: Moment) -> bool:
        """Whether this is the token's user, and not an earlier one who had the name at that moment."""
        return principal == self.user and self._lives.is_since_departure(principal, at)

    def sees_member(self, group: str, member: str, at: Moment) -> bool:
        """Whether the caller may know of a membership."""
        is_own = self.is_self(member, at) and (not self._ledger.state.sits_in_owner or self.reads(group, at))
        return is_own or self.reads_acl(group, at)

    def require(self, resource: str, at: Moment, field: str = "resource") -> None:
        """Raise `NotFound` unless the caller may read the resource."""
        if not self.reads(resource, at):
            raise no_such(resource, field)

    def require_own(self, principal: str, field: str = "principal") -> None:
        """Raise `Forbidden` if a token that is bound to a user asks about someone else."""
        if self.user is not None and principal != self.user:
            raise Forbidden(f"this token asks only about {self.user}", field=field)

    def require_everything(self) -> None:
        """Raise `Forbidden` if the token is bound to a user."""
        if self.user is not None:
            raise Forbidden("a token that is bound to a user cannot read this", field="Authorization")

    def name(self, id: str | None, at: Moment) -> str | None:
        """A parent or an owner, or None if it is something that the user may not read."""
        if id is None or (is_named_principal(id) and not self._ledger.state.sits_in_owner):
            return id
        return id if self.reads(id, at) else None

    def rows(self, resource: str, rows: Mapping[str, Row], at: Moment) -> Mapping[str, Row]:
        """The rows that the caller may see: all of them, or only the user's own."""
        if self.reads_acl(resource, at):
            return rows
        return {principal: row for principal, row in rows.items() if principal == self.user}

    def steps(self, steps: list[Step], at: Moment) -> list[Step]:
        """An explanation, with one blank step for each run of steps that would give something away."""
        return steps if self.user is None else concealed(steps, lambda step: self._sees_step(step, at))

    def entry(self, entry: Entry) -> Entry | None:
        """The entry as the user may see it, or None. What it says of unreadable resources is blanked."""
        if self.user is None:
            return unmarked(entry)
        event = entry.event
        if not self.is_self(self.user, entry):
            return None
        if events.is_expiry(event):
            return entry if self._sees_end(event, entry) else None
        if isinstance(event, events.ServiceEvent):
            return None
        if event.actor == self.user:
            return replace(self.result(entry), effect=None, detail=None)
        if not self._sees_event(event, entry):
            return None
        if isinstance(event, events.AclReplaced) and not self.reads_acl(event.resource, entry):
            event = replace(event, acl=tuple(row for row in event.acl if row.principal == self.user))
        blanks = {
            field: HIDDEN
            for field in _CONTAINERS_AND_SOURCES
            if (id := getattr(event, field, None)) is not None and self.name(id, entry) is None
        }
        return replace(entry, event=replace(event, **blanks), effect=None, detail=None)

    def result(self, own: Entry) -> Entry:
        """The entry of an event that the caller sends, with the verdict that the caller may be told.

        Another token may have sent it first in the user's name, and been told more.
        """
        if self._was_told(own):
            return unmarked(own)
        event = own.event
        assert not isinstance(event, events.ServiceEvent)
        last = self._ledger.state.head.position
        is_hidden = any(
            not is_named_principal(id) and not self.reads(id, last) for _, id in must_exist(event)
        )
        if is_hidden and own.outcome == "refused" and own.reason != "aborted":
            return replace(own, reason="not_found", detail=None)
        return replace(own, detail=None)

    def may_have_bytes(self, own: Entry) -> bool:
        """Whether the entry of an event that the caller sends gives nothing away. Bytes cannot be blanked."""
        effect = own.effect or NO_EFFECT
        named = getattr(own.event, "parent", None), getattr(own.event, "source", None), None
        ids = effect.parent, effect.rows_from
        return self._was_told(own) and all(id in named or self.name(id, own) for id in ids)

    def difference(self, difference: Difference, resource: str, entry: Entry) -> Difference:
        """What an entry changed of a resource, less what the caller may not see."""
        if self.user is None:
            return difference
        before, after = (
            facts and self._facts(facts, resource, entry) for facts in (difference.before, difference.after)
        )
        return Difference() if before == after else Difference(before=before, after=after)

    def _was_told(self, own: Entry) -> bool:
        """Whether the verdict was made for the caller's eyes."""
        return self.user is None or is_bound(own) or (self._token_id or "") == own.client_id

    def _facts(self, facts: Facts, resource: str, entry: Entry) -> Facts:
        if not self.reads_acl(resource, entry):
            own = UNSET if facts.acl is UNSET else [row for row in facts.acl if row.principal == self.user]
            facts = replace(facts, acl=own, more_rows=UNSET, is_member=UNSET)
        if not self.reads(resource, entry):
            return Facts(acl=facts.acl)
        named = (("parent", facts.parent), ("owner", facts.owner))
        return replace(facts, **{field: HIDDEN for field, id in named if id and self.name(id, entry) is None})

    def _sees_event(self, event: events.Event, entry: Entry) -> bool:
        named = [getattr(event, "principal", None), getattr(event, "member", None)]
        named += (row.principal for row in getattr(event, "acl", ()))
        if self.user in named and entry.outcome != "refused":
            return True
        if isinstance(event, events.AclEvent | events.MemberEvent):
            return self.reads_acl(events.subject_of(event), entry)
        if events.is_creation(event):  # Any but the node's own describes something else that wanted its id.
            node = self._ledger.state.node(event.resource)
            if node is None or node.created != entry.position:
                return False
        return self.reads(event.resource, entry)

    def _sees_end(self, end: events.Expiry, entry: Entry) -> bool:
        """In `record` mode a refused grant has an end too, and the user was never told of that grant."""
        holder = end.member if isinstance(end, events.MemberExpired) else end.principal
        is_own = holder == self.user and self._ledger.settings.mode == "enforce"
        return is_own or self.reads_acl(events.subject_of(end), entry)

    def _sees_step(self, step: Step, at: Moment) -> bool:
        if any(self.name(id, at) != id for id in (step.resource, step.parent)):
            return False
        own = step.principal in (None, self.user)
        return own or (step.resource is not None and self.reads_acl(step.resource, at))

    def _may(self, action: str, resource: str, at: Moment) -> bool:
        if self.user is None:
            return True
        state = self._held or self._ledger.state
        node = state.node(resource)
        return (
            node is not None
            and self.is_self(self.user, at)
            and self._lives.includes(node, at)
            and self._checker_of(state)(self.user, action, resource)
        )

    def _checker_of(self, state: State) -> Checker:
        """Share the work of all checks, so that each step of a deep chain does not walk the chain again."""
        if (view := as_of_now(state, clock.now)) is not state:
            return self._ledger.rules_in(state).checker(view)
        if self._checker is None or self._checker[0] is not state.head:
            self._checker = state.head, self._ledger.rules_in(state).checker(state)
        return self._checker[1]
