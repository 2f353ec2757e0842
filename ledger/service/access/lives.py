"""Telling today's resource from an earlier one that had the same id.

In a log that is in order, positions tell. Late entries spoil that: an earlier life can arrive after today's
began, and until a correction the log may hold the wrong one under the id.
"""

from collections.abc import Callable, Iterable
from datetime import datetime
from typing import TypeVar

from ledger.model.entries import Entry, decode_entry, time_of
from ledger.model.facts import Node, View
from ledger.model.names import is_named_principal
from ledger.service.integrity import proving
from ledger.service.live_ledger import LiveLedger
from ledger.service.restating.viewpoint import Viewpoint
from ledger.service.service import Service

# What is asked about: the state at a viewpoint, an entry, or all that is known by a position.
Moment = Viewpoint | Entry | int

_T = TypeVar("_T")


class Lives:
    """Says, for one request, whether a node of the present is the one that had its id at some moment."""

    def __init__(self, service: Service, ledger: LiveLedger) -> None:
        self._service = service
        self._ledger = ledger
        self._times: dict[int, datetime] = {}  # Of creations, by position.
        self._view: View | None = None

    @property
    def are_in_order(self) -> bool:
        """Whether positions alone tell."""
        return not self._ledger.state.head.disorder.stretches

    async def learn(self, ids: Iterable[str]) -> None:
        """Find out when these were created. Without that, no late entry counts as part of their lives."""
        nodes = filter(None, map(self._ledger.state.node, ids))
        if unknown := {node.created for node in nodes} - self._times.keys():
            stored = await proving.entries(self._service, self._ledger, unknown)
            self._times |= {position: time_of(decode_entry(data)) for position, data in stored.items()}

    def within(self, question: Callable[[View], _T], view: View) -> _T:
        """Put a question to a view of the past. While it runs, what that view has under an id counts too."""
        self._view = view
        try:
            return question(view)
        finally:
            self._view = None

    def includes(self, node: Node, at: Moment) -> bool:
        """Whether this moment belongs to the life of a node of the present."""
        if self._view is not None and self.is_other(node, self._view.node(node.id)):
            return False
        if isinstance(at, Viewpoint):
            return at.includes(node.created)
        if isinstance(at, int):
            return node.created <= at
        if self.are_in_order or node.created in (0, at.position):  # A seed is older than any backfill.
            return node.created <= at.position
        if (created_at := self._times.get(node.created)) is None:
            return node.created <= at.position and not at.late
        return (created_at, node.created) <= (time_of(at), at.position)

    def is_since_departure(self, user: str, at: Moment) -> bool:
        """Whether this moment comes after the last deletion of the user's name, if there was one."""
        if (departure := self._ledger.state.departures.get(user)) is None:
            return True
        if isinstance(at, int):
            return at >= departure.logged
        if isinstance(at, Viewpoint):
            if at.time is None:
                return at.position >= departure.logged
            return at.known_at >= departure.logged and at.includes(departure.happened)
        if self.are_in_order:
            return at.position > departure.logged
        return (time_of(at), at.position) > (departure.happened_at, departure.happened)

    def is_other(self, node: Node, then: Node | None) -> bool:
        """Whether `then` is something else that had the node's id."""
        if then is None or then.created == node.created:
            return False
        # A late entry can be the first to mention a principal, and it is still the same one.
        return not (is_named_principal(node.id) and then.owner is None and node.owner is None)
