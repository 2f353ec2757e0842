"""Whoever a rule is asked about, and what has been worked out for them so far."""

from collections.abc import Hashable, Sequence
from typing import Any

from ledger.model.facts import Row, View
from ledger.model.names import ADMIN_ROLE, ANONYMOUS, AUTHENTICATED, BARRED, EVERYONE, SYSTEM, is_user

Memo = dict[Hashable, Any]


class Subject:
    """A user, `anonymous` or `system`, in one view. It is good only until that view changes.

    `memo` keeps the work done for this subject, and `shared` the work that holds for any subject.
    """

    __slots__ = ("_principals", "is_admin", "is_barred", "is_system", "memo", "name", "shared", "view")

    def __init__(self, view: View, name: str, shared: Memo | None = None) -> None:
        self.view = view
        self.name = name
        self.is_system = name == SYSTEM
        groups = view.groups(name)
        self.is_admin = ADMIN_ROLE in groups
        self.is_barred = BARRED in groups
        self.memo: Memo = {}
        self.shared: Memo = {} if shared is None else shared
        self._principals: set[str] | None = None

    @property
    def is_signed_in(self) -> bool:
        return is_user(self.name)

    def principals(self) -> set[str]:
        """Every principal whose rows count for this subject, through groups to any depth."""
        if self._principals is None:
            found = self._principals = {EVERYONE}
            if self.is_signed_in:
                groups = self.view.groups
                members = [self.name, AUTHENTICATED]
                found.update(members)
                for member in members:  # The list grows as it is read.
                    for group in groups(member):
                        if group not in found:
                            found.add(group)
                            members.append(group)
        return self._principals

    def rows(self, resource: str) -> Sequence[tuple[str, Row]]:
        """The resource's rows that count for this subject, the user's own first.

        Both set operations read the smaller side, so a long ACL costs no more than a short one.
        """
        rows = self.view.rows(resource)
        if not rows:
            return ()
        principals = self._principals or self.principals()
        if rows.keys().isdisjoint(principals):
            return ()
        return [(principal, rows[principal]) for principal in sorted(rows.keys() & principals, reverse=True)]


class AnyMember(Subject):
    """Any principal as a subject. A group, a role or `authenticated` is a user who is in that alone."""

    __slots__ = ()

    @property
    def is_signed_in(self) -> bool:
        return self.name != ANONYMOUS
