"""Where a state keeps its nodes, rows and memberships: in tiers, each laid over the one below.

A small ledger has one tier. A trial is a tier on top, which is merged down once it is committed, or else
dropped. A long question holds its tier still, and later commits stay above it. Below the last tier of a
large ledger lies a file. Reading goes down the tiers, and the first that knows of a thing answers.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from types import MappingProxyType
from typing import Any, Literal, Protocol

from msgspec import Struct, field

from ledger.model.facts import Node, Row

# The tables that lead from a key to any number of items. Each item has a value, if only True.
Link = Literal[
    "children",
    "owned",
    "granted",
    "groups",
    "members",
    "member_deadlines",
    "carriers",
    "principals",
    "spellings",
    "former_names",
]
NOTHING: Mapping[str, Any] = MappingProxyType({})

_COPIED = 32  # So few items are quicker to copy than to read through a patch.


class Below(Protocol):
    """What a tier can lie on: another tier, or a file."""

    def node(self, id: str, /) -> Node | None: ...

    def rows_of(self, id: str, /) -> Mapping[str, Row]: ...

    def version(self, id: str, /) -> int: ...

    def linked(self, link: Link, key: str, /) -> Mapping[str, Any]: ...

    def all_nodes(self) -> Iterator[Node]: ...


class Tier(Struct, eq=False):
    """What differs from the tier below. None, no rows and version 0 stand for what is gone.

    With nothing below it has the whole ledger, and what is gone leaves no trace. A resource's rows are
    there whole, and a link has only the items that differ.
    """

    below: Below | None = None
    nodes: dict[str, Node | None] = {}
    rows: dict[str, dict[str, Row]] = {}
    versions: dict[str, int] = {}
    links: defaultdict[Link, dict[str, dict[str, Any]]] = field(default_factory=lambda: defaultdict(dict))
    registers: set[str] = set()  # Those of the state's that have been written to in this tier.
    weight: int = 0  # How many entries and changes have gone into it.
    holders: int = 0  # While there are any, nothing is merged into it.

    def node(self, id: str, /) -> Node | None:
        if id in self.nodes:
            return self.nodes[id]
        return None if self.below is None else self.below.node(id)

    def rows_of(self, id: str, /) -> Mapping[str, Row]:
        if id in self.rows:
            return self.rows[id]
        return NOTHING if self.below is None else self.below.rows_of(id)

    def version(self, id: str, /) -> int:
        if id in self.versions:
            return self.versions[id]
        return 0 if self.below is None else self.below.version(id)

    def linked(self, link: Link, key: str, /) -> Mapping[str, Any]:
        own = self.links[link].get(key, NOTHING)
        if (below := self.below) is None:
            return own
        if type(below) is Tier and below.below is None:  # The usual trial, which is worth sparing a call.
            items = below.links[link].get(key, NOTHING)
        else:
            items = below.linked(link, key)
        if own is NOTHING:
            return items
        if (items is NOTHING or (type(items) is dict and len(items) <= _COPIED)) and len(own) <= _COPIED:
            return _without_gone({**items, **own})
        return Patched(items, own)

    def all_nodes(self) -> Iterator[Node]:
        own = self.nodes.copy()  # The tiers may be merged while this is read.
        if self.below is not None:
            yield from (node for node in self.below.all_nodes() if node.id not in own)
        yield from filter(None, own.values())

    def size(self) -> int:
        """About how many facts it has in memory."""
        return len(self.nodes) + sum(sum(map(len, table.values())) for table in self.links.values())

    def put_node(self, id: str, node: Node | None) -> None:
        if node is None and self.below is None:
            del self.nodes[id]
        else:
            self.nodes[id] = node

    def put_version(self, id: str, version: int) -> None:
        if not version and self.below is None:
            del self.versions[id]
        else:
            self.versions[id] = version

    def put_row(self, id: str, principal: str, row: Row | None) -> None:
        if (rows := self.rows.get(id)) is None:
            rows = self.rows[id] = {} if self.below is None else {**self.below.rows_of(id)}
        if row is not None:
            rows[principal] = row
        elif self.below is None:
            _remove(self.rows, id, principal)
        else:
            del rows[principal]

    def put_link(self, link: Link, key: str, item: str, value: object) -> None:
        """Set an item, or with None remove it."""
        table = self.links[link]
        if value is None and self.below is None:
            _remove(table, key, item)
        elif key in table:
            table[key][item] = value
        else:
            table[key] = {item: value}

    def settle(self) -> None:
        """Merge each tier, from this one down, with those below it that nobody holds.

        A tier shows the same before and after, so a question that is under way does not notice.
        """
        tier = self
        while isinstance(below := tier.below, Tier):
            if below.holders:
                tier = below
            else:
                below._take_in(tier)
                tier._become(below)

    def lay_on(self, below: Below) -> None:
        """Forget what it has, because `below` has all of that now."""
        self._become(Tier(below))

    def _become(self, other: "Tier") -> None:
        self.below = other.below
        self.nodes = other.nodes
        self.rows = other.rows
        self.versions = other.versions
        self.links = other.links
        self.registers = other.registers
        self.weight = other.weight

    def _take_in(self, upper: "Tier") -> None:
        is_whole = self.below is None
        _update(self.nodes, upper.nodes, is_whole)
        _update(self.rows, upper.rows, is_whole)
        _update(self.versions, upper.versions, is_whole)
        for link, patches in upper.links.items():
            table = self.links[link]
            for key, patch in patches.items():
                if (items := table.get(key)) is None:
                    items = table[key] = {}
                items.update(patch)
                if is_whole and None in patch.values():
                    for item, value in patch.items():
                        if value is None:
                            _remove(table, key, item)
        self.registers |= upper.registers
        self.weight += upper.weight


class Patched(Mapping[str, Any]):
    """Items with a patch laid over them, in which None stands for an item that is gone. Nothing is copied.

    `tick` is called for each item that is listed, since there may be millions.
    """

    __slots__ = ("_below", "_patch", "_tick")

    def __init__(
        self, below: Mapping[str, Any], patch: Mapping[str, Any], tick: Callable[[], None] | None = None
    ) -> None:
        self._below = below
        self._patch = patch
        self._tick = tick

    def __getitem__(self, item: str) -> Any:
        if (value := self.get(item)) is None:
            raise KeyError(item)
        return value

    def get(self, item: str, default: Any = None) -> Any:
        value = self._patch[item] if item in self._patch else self._below.get(item)
        return default if value is None else value

    def __contains__(self, item: Any) -> bool:
        return self.get(item) is not None

    def __iter__(self) -> Iterator[str]:
        patch = dict(self._patch)  # The tiers may be merged while this is read.
        for item in list(self._below) if type(self._below) is dict else self._below:
            if self._tick is not None:
                self._tick()
            if item not in patch:
                yield item
        yield from (item for item, value in patch.items() if value is not None)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __bool__(self) -> bool:
        if not self._patch:
            return bool(self._below)
        if any(value is not None for value in self._patch.values()):
            return True
        return any(item not in self._patch for item in self._below)


def _without_gone(items: dict[str, Any]) -> dict[str, Any]:
    return (
        {item: value for item, value in items.items() if value is not None}
        if None in items.values()
        else items
    )


def _update(table: dict[str, Any], upper: dict[str, Any], is_whole: bool) -> None:
    table.update(upper)
    if is_whole and not all(upper.values()):
        for key, value in upper.items():
            if not value:
                del table[key]


def _remove(table: dict[str, dict[str, Any]], key: str, item: str) -> None:
    items = table[key]
    del items[item]
    if not items:
        del table[key]
    elif len(items) == 1:
        table[key] = dict(items)  # Keys that come and go would double its size.
