"""An explanation as something to draw: edges from a user, through groups and folders, to a resource."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

from ledger.exporting.sentences import Name, Parts
from ledger.model.entries import Entry
from ledger.model.names import AUTHENTICATED, EVERYONE, quoted
from ledger.service.access.visibility import HIDDEN
from ledger.service.queries.holders import Explained
from ledger.wire.audit import Holding
from ledger.wire.questions import Step

MAX_EDGES_IN_A_RUN = 3

_WORDS = {"member": "in", "admin": "in", "owner": "owns", "parent": "holds"}
_DECIDING = ("allow", "deny", "owner", "admin")


class PathEdge(NamedTuple):
    """An arrow with its words, and the name that it points at. `rule` is that of its step."""

    rule: str
    words: str
    id: str


@dataclass
class AccessPath:
    """The users, or the resources, that share a route. `granted` is the position that opened it."""

    edges: tuple[PathEdge, ...]
    granted: int | None
    ends: list[Explained] = field(default_factory=list)
    links: tuple[Step, ...] = ()  # The further steps that someone made, and that all the ends share.

    @property
    def placings(self) -> list[int]:
        """The positions that hung the resource below the grant, in order."""
        return sorted(step.position for step in self.ends[0].steps if step.rule == "parent")

    def placed(self, entries: Mapping[int, Entry]) -> Entry | None:
        """The last of those entries to happen, if it happened after the grant."""
        last = last_to_happen(entries, [self.granted or 0, *self.placings])
        return None if last is None or last.position == self.granted else last


def last_to_happen(entries: Mapping[int, Entry], positions: Iterable[int]) -> Entry | None:
    """Of the positions whose entries are at hand, find the one that happened last."""
    found = (entries[position] for position in positions if position in entries)
    return max(found, key=lambda entry: (entry.effective_at, entry.position), default=None)


def route_of(explained: Explained) -> tuple[PathEdge, ...]:
    edges = _edges(explained, explained.steps)
    if edges and edges[-1].id != explained.resource:
        edges += (PathEdge("reach", "reaches", explained.resource),)
    return edges


def route_of_holding(holding: Holding) -> tuple[PathEdge, ...]:
    return route_of(Explained(holding.user, holding.resource, holding.because, {}))


def granted_at(explained: Explained) -> int | None:
    return next((step.position for step in reversed(explained.steps) if step.rule in _DECIDING), None)


def links_of(explained: Explained) -> list[Step]:
    """List the steps that give access or pass it on, from the user on. The last is the grant."""
    steps = [step for step in explained.steps if step.rule in ("member", *_DECIDING) and step.resource]
    return [step for step in steps if step.position]


def first_link(explained: Explained) -> Step | None:
    """Find the step that put the user on the route, such as a membership, unless it is the grant itself."""
    links = links_of(explained)
    is_own = links and links[0].principal == explained.user and links[0].position != granted_at(explained)
    return links[0] if is_own else None


def step_parts(step: Step, user: str) -> Parts:
    """Split a step's sentence into text and the names that it quotes."""
    ids = {quoted(id): id for id in (user, step.principal, step.resource, step.parent) if id}
    pieces = re.split(f"({'|'.join(map(re.escape, ids))})", step.text)
    return [Name(ids[piece]) if piece in ids else piece for piece in pieces]


def of_users(found: Iterable[Explained]) -> list[AccessPath]:
    """Group the users of one resource by their route to it."""
    return _group_by_route((route_of(each), each, first_link(each)) for each in found)


def of_resources(found: Iterable[Explained]) -> list[AccessPath]:
    """Group the resources of one user by route.

    A route ends where the right is held, above what inherits it.
    """
    return _group_by_route(
        (_edges(each, (s for s in each.steps if s.rule != "parent")), each, None) for each in found
    )


def _group_by_route(
    routes: Iterable[tuple[tuple[PathEdge, ...], Explained, Step | None]],
) -> list[AccessPath]:
    """Group the answers that share a route, and put the groups in order.

    Each comes with the one link, if any, that it need not share with the rest of its group.
    Routes that rest on one grant stay together. The widest grant comes first, and admins last.
    """
    shared: dict[object, AccessPath] = {}
    width = Counter[int | None]()
    for edges, explained, own in routes:
        granted = granted_at(explained)
        links = tuple(step for step in links_of(explained) if step is not own and step.position != granted)
        key = edges, granted, tuple(step.position for step in links)
        shared.setdefault(key, AccessPath(edges, granted, links=links)).ends.append(explained)
        width[granted] += 1

    def rank(route: AccessPath) -> tuple[int, ...]:
        is_admin = any(edge.rule == "admin" for edge in route.edges)
        return is_admin, -width[route.granted], route.granted or 0, -len(route.ends), len(route.edges)

    return sorted(shared.values(), key=rank)


def _edges(explained: Explained, steps: Iterable[Step]) -> tuple[PathEdge, ...]:
    edges: list[PathEdge] = []
    for step in steps:
        here = edges[-1].id if edges else explained.user
        if step.rule == "hidden":
            edges.append(PathEdge("hidden", "…", HIDDEN))
        elif step.rule in (*_WORDS, *_DECIDING) and step.resource is not None:
            if (start := step.principal or step.parent or here) != here:
                words = "part of" if start in (AUTHENTICATED, EVERYONE) else "…" if here == HIDDEN else "and"
                edges.append(PathEdge("join", words, start))
            edges.append(PathEdge(step.rule, _words(step, explained.rights.get(step, ())), step.resource))
    return tuple(edge for _, run in groupby(edges, lambda edge: edge.rule) for edge in _shortened(list(run)))


def _words(step: Step, rights: tuple[str, ...]) -> str:
    listed = ", ".join(rights) if len(rights) <= 3 else f"{len(rights)} rights"
    return _WORDS.get(step.rule) or (f"denied {listed}" if step.rule == "deny" else listed or "granted")


def _shortened(run: list[PathEdge]) -> list[PathEdge]:
    if len(run) <= MAX_EDGES_IN_A_RUN:
        return run
    return [run[0], run[-1]._replace(words=f"{len(run) - 1:,} steps on")]
