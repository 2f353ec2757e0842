"""What a token may see of a ledger. Only a token that is bound to a user sees less than everything.

It is always the present that decides, also for a question about the past: whoever has lost access
has lost it to the history too.
"""

from collections.abc import Mapping

from msgspec.structs import replace

from ledger.model import events
from ledger.model.entries import NO_EFFECT, Entry
from ledger.model.errors import Forbidden, NotFound
from ledger.model.facts import Row
from ledger.model.names import is_named_principal, quoted
from ledger.rules import concealed
from ledger.service.access.tokens import Caller
from ledger.service.live_ledger import LiveLedger
from ledger.service.restating.viewpoint import Viewpoint
from ledger.wire.questions import Step

HIDDEN = "(hidden)"


def no_such(resource: str, field: str = "resource") -> NotFound:
    """The one answer for a resource that is missing and for one that may not be seen."""
    return NotFound(f"there is no {quoted(resource)}", field=field)


class Visibility:
    """What one caller may see of one ledger. Each method takes the point that is asked about.

    An id can be used again, and reading today's resource gives no view of an earlier one that had
    the same id. Otherwise anyone could read a deleted resource's history by creating its id anew.
    """

    def __init__(self, caller: Caller, ledger: LiveLedger) -> None:
        self.user = caller.user
        self._ledger = ledger

    def reads(self, resource: str, at: int | Viewpoint) -> bool:
        return self._may("read", resource, at)

    def reads_acl(self, resource: str, at: int | Viewpoint) -> bool:
        return self._may("read", resource, at) and self._may("read_acl", resource, at)

    def require(self, resource: str, at: int | Viewpoint, field: str = "resource") -> None:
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

    def name(self, id: str | None, at: int | Viewpoint) -> str | None:
        """A parent or an owner, or None if it is something that the user may not read."""
        if id is None or (is_named_principal(id) and not self._ledger.state.sits_in_owner):
            return id
        return id if self.reads(id, at) else None

    def rows(self, resource: str, rows: Mapping[str, Row], at: int | Viewpoint) -> Mapping[str, Row]:
        """The rows that the caller may see: all of them, or only the user's own."""
        if self.reads_acl(resource, at):
            return rows
        return {principal: row for principal, row in rows.items() if principal == self.user}

    def steps(self, steps: list[Step], at: int | Viewpoint) -> list[Step]:
        """An explanation, with one blank step for each run of steps that would give something away."""
        return steps if self.user is None else concealed(steps, lambda step: self._sees_step(step, at))

    def entry(self, entry: Entry) -> Entry | None:
        """The entry as the user may see it, or None. What it says of unreadable resources is blanked."""
        if self.user is None:
            return entry
        event, position = entry.event, entry.position
        if isinstance(event, events.ServiceEvent):
            return None
        if event.actor == self.user:
            # The user wrote the event, but another token may have been told more about the refusal.
            return replace(entry, effect=None, detail=None)
        if not self._sees_event(event, entry):
            return None
        blanks = {
            field: HIDDEN
            for field in ("parent", "source", "owner")
            if (id := getattr(event, field, None)) is not None and self.name(id, position) is None
        }
        return replace(entry, event=replace(event, **blanks), effect=None, detail=None)

    def may_have_bytes(self, own: Entry) -> bool:
        """Whether an entry that the token has just submitted gives nothing away. Bytes cannot be blanked."""
        effect = own.effect or NO_EFFECT
        named = getattr(own.event, "parent", None), getattr(own.event, "source", None), None
        return all(id in named or self.name(id, own.position) for id in (effect.parent, effect.rows_from))

    def _sees_event(self, event: events.Event, entry: Entry) -> bool:
        own_row = self.user in (getattr(event, "principal", None), getattr(event, "member", None))
        if own_row and entry.outcome != "refused":
            return True
        if isinstance(event, events.AclEvent | events.MemberEvent):
            return self.reads_acl(events.subject_of(event), entry.position)
        return self.reads(event.resource, entry.position)

    def _sees_step(self, step: Step, at: int | Viewpoint) -> bool:
        if any(self.name(id, at) != id for id in (step.resource, step.parent)):
            return False
        own = step.principal in (None, self.user)
        return own or (step.resource is not None and self.reads_acl(step.resource, at))

    def _may(self, action: str, resource: str, at: int | Viewpoint) -> bool:
        if self.user is None:
            return True
        state = self._ledger.state
        node = state.node(resource)
        return (
            node is not None
            and (node.created <= at if isinstance(at, int) else at.includes(node.created))
            and self._ledger.rules.check(state, self.user, action, resource)
        )
