"""Histories with temporary grants, and what they come to by brute force."""

import random
from datetime import timedelta
from typing import NamedTuple

from msgspec.structs import replace

from ledger.model.edit import Edit
from ledger.model.entries import NO_EFFECT
from ledger.model.events import (
    AclReplaced,
    MemberAdded,
    MemberRemoved,
    PermissionGranted,
    PermissionRevoked,
    is_acl_event,
    is_expiry,
    is_temporary,
)
from ledger.model.fold import apply_event, fold
from ledger.model.state import State
from ledger.model.tree import descendants
from tests.support.feeds import timed_history


def expiring_history(rules, seed, length, *, ties=True):
    """A timed history in which many grants expire, and many are made again with other rights or deadlines.

    Deadlines fall on the times of events. Without `ties`, no two are the same.
    """
    history, chance = timed_history(rules, seed, length), random.Random(f"expiring {rules} {seed}")
    earlier, used = [], set()
    for index, event in enumerate(history.events):
        if type(event) not in (PermissionGranted, MemberAdded):
            continue
        if (same := [each for each in earlier[-4:] if type(each) is type(event)]) and chance.random() < 0.5:
            again = chance.choice(same)
            if type(event) is PermissionGranted and chance.random() < 0.5:
                again = replace(again, allow=event.allow, deny=event.deny)
            event = replace(again, id=event.id, occurred_at=event.occurred_at)
        earlier.append(event)
        if chance.random() < 0.7 and "null" not in getattr(event, "allow", ()):
            deadline = event.occurred_at + timedelta(chance.choice([1, 2, 3, 5, 8, 13, 21, 34]))
            while not ties and deadline in used:
                deadline += timedelta(1)
            used.add(deadline)
            event = replace(event, expires_at=deadline)
        history.events[index] = event
    return history


def access_in(view, ids):
    """The rows and the members of these nodes."""
    rows = {(id, who): (row.allow, row.deny) for id in ids for who, row in view.rows(id).items()}
    return rows, {(id, member) for id in ids for member in view.members(id)}


class BruteForce:
    """Rows and members as lists of all that was ever done to them, which are gone through for each question.

    It takes a log that is in order, and no notice of its ends. The tree is read from a real state.
    """

    def __init__(self, genesis):
        self.state = State()
        fold(self.state, genesis)
        ids = [node.id for node in self.state.nodes()]
        self.rows = {
            key: [Deed(*rights, replaces=True)] for key, rights in access_in(self.state, ids)[0].items()
        }
        self.members = {}

    def access(self, has_ended):
        rows = {key: _rights(deeds, has_ended) for key, deeds in self.rows.items()}
        members = {
            key
            for key, adds in self.members.items()
            if any(not is_temporary(each.event) for each in adds) or not has_ended(adds[-1])
        }
        return {key: rights for key, rights in rows.items() if any(rights)}, members

    def take(self, entry):
        event, effect = entry.event, entry.effect or NO_EFFECT
        if entry.outcome == "refused" or is_expiry(event):
            return
        apply_event(Edit(self.state, entry.position), event, effect)
        if type(event) is MemberAdded:
            self.members.setdefault((event.group, event.member), []).append(entry)
        elif type(event) is MemberRemoved:
            self.members.pop((event.group, event.member), None)
        elif is_acl_event(event):
            self._change_acl(event.resource, entry)
        if effect.rows is not None:
            self._replace(event.resource, effect.rows, effect)
        elif effect.rows_from is not None:
            copied = {
                (event.resource, who): [*deeds]
                for (id, who), deeds in self.rows.items()
                if id == effect.rows_from
            }
            self._replace(event.resource, (), effect)
            self.rows |= copied
        for id in descendants(self.state, event.resource) if is_acl_event(event) and event.recursive else ():
            if effect.below == "same":
                self._change_acl(id, entry)
            elif effect.below == "inherit":
                self._replace(id, (), effect)
        for table in (self.rows, self.members):
            for key in [key for key in table if not all(map(self._exists, key))]:
                del table[key]

    def _exists(self, id):
        return id in ("authenticated", "everyone") or self.state.node(id) is not None

    def _change_acl(self, id, entry):
        event, effect = entry.event, entry.effect or NO_EFFECT
        if type(event) is AclReplaced:
            self._replace(id, event.acl, effect)
        elif type(event) is PermissionGranted:
            deed = Deed(_spelt(event.allow, effect), _spelt(event.deny, effect), replaces=effect.replace)
            temporary = entry if is_temporary(event) else None
            self.rows.setdefault((id, event.principal), []).append(deed._replace(temporary=temporary))
        elif type(event) is PermissionRevoked:
            deed = Deed(unset=_spelt(event.rights or (), effect), replaces=event.rights is None)
            self.rows.setdefault((id, event.principal), []).append(deed)

    def _replace(self, id, acl, effect):
        self.rows = {key: deeds for key, deeds in self.rows.items() if key[0] != id}
        for row in acl:
            self.rows[id, row.principal] = [Deed(_spelt(row.allow, effect), _spelt(row.deny, effect))]


class Deed(NamedTuple):
    allow: tuple = ()
    deny: tuple = ()
    unset: tuple = ()
    replaces: bool = False
    temporary: object = None  # The entry, if it is.


def _spelt(rights, effect):
    return tuple(right for name in rights for right in (effect.means or {}).get(name, (name,)))


def _rights(deeds, has_ended):
    """Do each deed in turn, but for a temporary one that has ended or that a later one has re-dated."""
    allowed = {}
    for index, deed in enumerate(deeds):
        named = {(right, True) for right in deed.allow} | {(right, False) for right in deed.deny}
        if deed.temporary is not None:
            for later in (each for each in deeds[index + 1 :] if each.temporary is not None):
                named -= {(right, True) for right in later.allow} | {(right, False) for right in later.deny}
            if has_ended(deed.temporary) or not named:
                continue
        kept = (
            {}
            if deed.replaces
            else {right: is_so for right, is_so in allowed.items() if right not in deed.unset}
        )
        allowed = kept | dict(named)
    return tuple(
        tuple(sorted(right for right in allowed if allowed[right] is sign)) for sign in (True, False)
    )
