"""A ledger's present state, and the changes that move it forwards and back.

Only a `Change` alters what a `State` shows, and each knows the value before and after. So the same list
serves to take an entry back, and to feed the projections.
"""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from functools import partial
from typing import Any, TypeVar

from msgspec import Struct, field
from msgspec.structs import replace

from ledger.model import work
from ledger.model.deadlines import Deadlines
from ledger.model.departures import Departure
from ledger.model.disorder import IN_ORDER, Disorder
from ledger.model.divergence import Divergence
from ledger.model.events import Expiry, LedgerCreated, RightAdded, TokenIssued
from ledger.model.facts import Node, Row, carriers_key, is_resource
from ledger.model.names import is_named_principal
from ledger.model.naming import Naming, Namings
from ledger.model.points import BEFORE_ALL
from ledger.model.tiers import NOTHING, Link, Patched, Tier
from ledger.turns import in_turns, pause

READS_PER_PAUSE = 128
REGISTERS = ("ledgers", "tokens", "divergences", "departures", "namings", "deadlines")

_Value = TypeVar("_Value")


class Head(Struct, frozen=True, gc=False):
    """Where the log ends, and the floors under the next entry's two times."""

    position: int = -1
    recorded_at: datetime = BEFORE_ALL
    changed: int = 0  # The last state-changing entry, and its effective time.
    effective_at: datetime = BEFORE_ALL
    # The rest moves in `record` mode alone.
    latest: datetime = BEFORE_ALL  # The latest time of any event, refused ones included.
    refusals: int = 0
    disorder: Disorder = IN_ORDER
    # In either mode: the last entry that logged an end which was owed, or made one needless.
    deadline_settled: int = 0


class Origin(Struct, frozen=True, gc=False):
    """What position 0 fixed for the life of the ledger, and the rights that it has gained since."""

    settings: LedgerCreated
    created_at: datetime
    sits_in_owner: bool
    added_rights: tuple[tuple[int, RightAdded], ...] = ()  # Each with its position.


class State(Struct, eq=False):
    """The `View` of the present. Its nodes, rows and memberships are in `top` and the tiers below that.

    Reading a branch or a held state can `pause`. So long work on those takes turns with other requests,
    whichever rule it follows. Reading any other state never lets others run.
    """

    head: Head = Head()
    origin: Origin | None = None
    # The registers, which are always in memory. The first three fill in the system ledger alone.
    ledgers: dict[str, LedgerCreated] = {}
    tokens: dict[str, TokenIssued] = {}
    divergences: dict[str, Divergence] = {}
    departures: dict[str, Departure] = {}
    namings: Namings = field(default_factory=Namings)
    deadlines: Deadlines = field(default_factory=Deadlines)

    top: Tier = field(default_factory=Tier)
    reads: int = 0  # A measure of the work that has been done on it.
    takes_turns: bool = False
    max_reads: float = math.inf  # Past this, a state that takes turns raises `TooLarge`.
    # In a branch: how deep some nodes lie, until anything moves or goes.
    levels: dict[str, int] | None = None

    @property
    def sits_in_owner(self) -> bool:
        return self.origin is not None and self.origin.sits_in_owner

    @property
    def is_recording(self) -> bool:
        """Whether the ledger is in `record` mode."""
        return self.origin is not None and self.origin.settings.mode == "record"

    def node(self, id: str, /) -> Node | None:
        self.reads += 1  # This is `tick`, spelt out for the most frequent read.
        if not self.reads % READS_PER_PAUSE and self.takes_turns:
            self._pause()
        return self.top.nodes.get(id) or self.top.node(id)

    def rows(self, resource: str, /) -> Mapping[str, Row]:
        top = self.top
        return top.rows.get(resource, NOTHING) if top.below is None else top.rows_of(resource)

    def row(self, resource: str, principal: str, /) -> Row | None:
        top = self.top
        return (top.rows.get(resource) or top.rows_of(resource)).get(principal)

    def version(self, id: str, /) -> int:
        return self.top.version(id)

    def children(self, parent: str, /) -> Collection[str]:
        return self.linked("children", parent)

    def owned(self, owner: str, /) -> Collection[str]:
        return self.linked("owned", owner)

    def granted(self, principal: str, /) -> Collection[str]:
        return self.linked("granted", principal)

    def groups(self, member: str, /) -> Mapping[str, int]:
        self.reads += 1
        if not self.reads % READS_PER_PAUSE and self.takes_turns:
            self._pause()
        top = self.top
        return top.links["groups"].get(member, NOTHING) if top.below is None else top.linked("groups", member)

    def members(self, group: str, /) -> Mapping[str, int]:
        return self.linked("members", group)

    def member_deadlines(self, group: str, /) -> Mapping[str, datetime]:
        return self.top.linked("member_deadlines", group)

    def carriers(self, key: str, /) -> Collection[str]:
        """The resources whose rows have the temporary grant that a `carriers_key` names."""
        return self.linked("carriers", key)

    def users(self) -> Collection[str]:
        return self.principals("user")

    def principals(self, prefix: str, /) -> Collection[str]:
        """The ids of all that is a `user`, a `group` or a `role`."""
        return self.linked("principals", prefix)

    def resources(self) -> Iterable[str]:
        return (node.id for node in self.nodes() if is_resource(node))

    def nodes(self) -> Iterator[Node]:
        for node in self.top.all_nodes():
            self.tick()
            yield node

    def ends_due(self, time: datetime) -> Iterator[Expiry]:
        """The ends that are due by a time, in order. Each has to be folded before the next is taken."""
        while (end := self.deadlines.first_due(time)) is not None:
            yield end

    def linked(self, link: Link, key: str, /) -> Mapping[str, Any]:
        self.tick()
        items = self.top.linked(link, key)
        if items is NOTHING or type(items) is dict or not self.takes_turns:
            return items
        return Patched(items, NOTHING, self.tick)

    def tick(self) -> None:
        """Count one step of work, and now and then let others run."""
        self.reads += 1
        if not self.reads % READS_PER_PAUSE and self.takes_turns:
            self._pause()

    def _pause(self) -> None:
        if self.reads > self.max_reads:
            raise work.too_many_reads(self.max_reads)
        pause()

    async def ask(self, question: Callable[["State"], _Value]) -> _Value:
        """Put a question to this state as it is now. A long one takes turns, up to a limit."""
        held = self.hold(work.MAX_READS_PER_QUESTION)
        try:
            return await in_turns(partial(question, held))
        finally:
            held.release()

    def hold(self, max_reads: float = math.inf) -> "State":
        """This state as it is now, to be read whatever this one adopts. `release` it afterwards."""
        self.top.holders += 1
        return replace(self, reads=0, takes_turns=True, max_reads=max_reads, levels=None)

    def release(self) -> None:
        self.top.holders -= 1

    def branch(self) -> "State":
        """A state to try changes on, which leave this one as it is. This one must not move meanwhile."""
        return replace(self, top=Tier(self.top), reads=0, takes_turns=True, levels={})

    def adopt(self, branch: "State") -> None:
        """Move on to where a branch of this state has got. The branch is of no more use."""
        assert branch.top.below is self.top
        self.head = branch.head
        self.origin = branch.origin
        for name in branch.top.registers:
            setattr(self, name, getattr(branch, name))
        self.top = branch.top
        self.top.settle()

    def register(self, name: str) -> Any:
        """A register to write to. It is copied first, unless that has been done in this tier."""
        if name not in self.top.registers:
            self.top.registers.add(name)
            setattr(self, name, getattr(self, name).copy())
        return getattr(self, name)

    def make_room(self) -> None:
        """Called before a fold. A state that is to stay small moves what it has to a file here."""

    def touch(self, id: str, position: int) -> "VersionChange":
        """Set a node's version, and return the change. It is a shortcut, as nearly every entry makes one."""
        top = self.top
        change = VersionChange(id, top.versions.get(id) or top.version(id), position)
        top.versions[id] = position
        return change

    def redo(self, changes: Iterable["Change"]) -> None:
        for change in changes:
            self.tick()
            change.write(self, change.after)  # type: ignore[arg-type]

    def undo(self, changes: Sequence["Change"]) -> None:
        for change in reversed(changes):
            self.tick()
            change.write(self, change.before)  # type: ignore[arg-type]


class NodeChange(Struct, frozen=True, gc=False):
    """A node was created (`before` is None), changed, or removed (`after` is None)."""

    id: str
    before: Node | None
    after: Node | None

    def write(self, state: State, node: Node | None) -> None:
        top = state.top
        if (old := self.before if node is self.after else self.after) is not None:
            _index(top, old, None)
            if state.levels and (node is None or (node.parent, node.owner) != (old.parent, old.owner)):
                state.levels.clear()
        top.put_node(self.id, node)
        if node is not None:
            _index(top, node, True)


class RowChange(Struct, frozen=True, gc=False):
    """A principal's row on a resource was added (`before` is None), changed, or removed."""

    resource: str
    principal: str
    before: Row | None
    after: Row | None

    def write(self, state: State, row: Row | None) -> None:
        top = state.top
        old = self.before if row is self.after else self.after
        if old is not None and old.layers:
            self._index_grants(top, old, None)
        if row is not None and row.layers:
            self._index_grants(top, row, True)
        top.put_row(self.resource, self.principal, row)
        if old is None or row is None:
            top.put_link("granted", self.principal, self.resource, None if row is None else True)

    def _index_grants(self, top: Tier, row: Row, present: bool | None) -> None:
        for grant in row.grants():
            top.put_link("carriers", carriers_key(grant, self.principal), self.resource, present)


class MemberChange(Struct, frozen=True, gc=False):
    """A member joined or left a group, or got another deadline.

    The values are the position that added the member. The two times go with `before` and `after`.
    """

    group: str
    member: str
    before: int | None
    after: int | None
    old_expires_at: datetime | None = None
    expires_at: datetime | None = None

    def write(self, state: State, since: int | None) -> None:
        if self.old_expires_at != self.expires_at:
            deadline = self.expires_at if since == self.after else self.old_expires_at
            state.top.put_link("member_deadlines", self.group, self.member, deadline)
        state.top.put_link("members", self.group, self.member, since)
        state.top.put_link("groups", self.member, self.group, since)


class VersionChange(Struct, frozen=True, gc=False):
    """A node's version changed. 0 is that of something that no entry has named, or that is gone."""

    id: str
    before: int
    after: int

    def write(self, state: State, version: int) -> None:
        state.top.put_version(self.id, version)


class DeadlineChange(Struct, frozen=True, gc=False):
    """The log came to owe the end of the grant at a position, or owes it no longer."""

    grant: int
    before: Expiry | None
    after: Expiry | None

    def write(self, state: State, end: Expiry | None) -> None:
        state.register("deadlines").put(self.grant, end)


class HeadChange(Struct, frozen=True, gc=False):
    before: Head
    after: Head

    def write(self, state: State, head: Head) -> None:
        state.head = head


class OriginChange(Struct, frozen=True, gc=False):
    before: Origin | None
    after: Origin | None

    def write(self, state: State, origin: Origin | None) -> None:
        state.origin = origin


class LedgerChange(Struct, frozen=True, gc=False):
    name: str
    before: LedgerCreated | None
    after: LedgerCreated | None

    def write(self, state: State, settings: LedgerCreated | None) -> None:
        _put(state.register("ledgers"), self.name, settings)


class TokenChange(Struct, frozen=True, gc=False):
    token_id: str
    before: TokenIssued | None
    after: TokenIssued | None

    def write(self, state: State, token: TokenIssued | None) -> None:
        _put(state.register("tokens"), self.token_id, token)


class DivergenceChange(Struct, frozen=True, gc=False):
    key: str
    before: Divergence | None
    after: Divergence | None

    def write(self, state: State, divergence: Divergence | None) -> None:
        _put(state.register("divergences"), self.key, divergence)


class DepartureChange(Struct, frozen=True, gc=False):
    user: str
    before: Departure | None
    after: Departure | None

    def write(self, state: State, departure: Departure | None) -> None:
        _put(state.register("departures"), self.user, departure)


class NamingChange(Struct, frozen=True, gc=False):
    principal: str
    before: Naming | None
    after: Naming | None

    def write(self, state: State, naming: Naming | None) -> None:
        state.register("namings").put(self.principal, naming)


Change = (
    NodeChange
    | DepartureChange
    | RowChange
    | MemberChange
    | VersionChange
    | DeadlineChange
    | HeadChange
    | OriginChange
    | LedgerChange
    | TokenChange
    | DivergenceChange
    | NamingChange
)


def _index(top: Tier, node: Node, present: bool | None) -> None:
    if node.parent is not None:
        top.put_link("children", node.parent, node.id, present)
    if node.owner is not None:
        top.put_link("owned", node.owner, node.id, present)
    if is_named_principal(node.id):
        top.put_link("principals", node.id.partition(":")[0], node.id, present)


def _put(table: dict[str, _Value], key: str, value: _Value | None) -> None:
    if value is None:
        del table[key]
    else:
        table[key] = value
