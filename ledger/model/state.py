"""A ledger's present state."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from functools import partial
from typing import Any, TypeVar

from msgspec import Struct, field
from msgspec.structs import replace

from ledger.model import work
from ledger.model.changes import Change, VersionChange
from ledger.model.deadlines import Deadlines
from ledger.model.departures import Departure
from ledger.model.divergence import Divergence
from ledger.model.events import Expiry, LedgerCreated, TokenIssued
from ledger.model.facts import Node, Row, is_resource
from ledger.model.head import Head, Origin
from ledger.model.naming import Namings
from ledger.model.tiers import NOTHING, Link, Patched, Tier
from ledger.turns import in_turns, pause

READS_PER_PAUSE = 128
REGISTERS = ("ledgers", "tokens", "divergences", "departures", "namings", "deadlines")

_Value = TypeVar("_Value")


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

    def touch(self, id: str, position: int) -> VersionChange:
        """Set a node's version, and return the change. It is a shortcut, as nearly every entry makes one."""
        top = self.top
        change = VersionChange(id, top.versions.get(id) or top.version(id), position)
        top.versions[id] = position
        return change

    def redo(self, changes: Iterable[Change]) -> None:
        for change in changes:
            self.tick()
            change.write(self, change.after)  # type: ignore[arg-type]

    def undo(self, changes: Sequence[Change]) -> None:
        for change in reversed(changes):
            self.tick()
            change.write(self, change.before)  # type: ignore[arg-type]
