"""One signed-in request for a page of a ledger, and how such a page is declared."""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar
from urllib.parse import urlencode

from ledger.console.moments import Moment
from ledger.model import names
from ledger.model.entries import Entry
from ledger.model.errors import Invalid
from ledger.service.access.visibility import HIDDEN
from ledger.service.queries import browse
from ledger.service.queries.engine.chunked_reader import ChunkedReader
from ledger.service.queries.engine.context import QueryContext

PAGE_ROWS = 100

_T = TypeVar("_T")
_PAGING = ("page", "cursor")
_BUILT_IN = (names.SYSTEM, names.ANONYMOUS, names.AUTHENTICATED, names.EVERYONE)


@dataclass(frozen=True)
class Sheet(Generic[_T]):
    """One page of a list whose length is known."""

    items: Sequence[_T]
    number: int
    start: int
    total: int


@dataclass
class PageContext:
    """`given` has the parameters that are not empty. `past` is set once `at` has been understood."""

    context: QueryContext
    path: str
    given: dict[str, str]
    past: Moment | None = None

    @cached_property
    def reader(self) -> ChunkedReader:
        """The ledger at the position that the whole page shows."""
        return ChunkedReader(self.context, self.past.position if self.past else self.context.ledger.size - 1)

    @property
    def user(self) -> str | None:
        """The user to whom the token is bound."""
        return self.context.caller.user

    @property
    def action(self) -> str:
        return self.given.get("action", "read")

    @property
    def text(self) -> str:
        """What was typed to narrow a list."""
        return self.given.get("q", "")

    def required(self, field: str) -> str:
        if field not in self.given:
            raise Invalid("is missing", field=field)
        return self.given[field]

    def principal(self, field: str) -> str | None:
        """`ann` will do for `user:ann`, and `lab` for `group:lab`."""
        if (name := self.given.get(field)) is None or name in _BUILT_IN or names.is_named_principal(name):
            return name
        known = self.context.ledger.state.node
        is_group = self.user is None and known(f"group:{name}") and not known(f"user:{name}")
        return f"group:{name}" if is_group else f"user:{name}"

    def sheet(self, items: Sequence[_T]) -> Sheet[_T]:
        """A page past the end is the last, since the list may have been longer at another time."""
        if not ((page := self.given.get("page", "1")).isascii() and page.isdigit() and len(page) < 10):
            raise Invalid(f"expected a number, got {names.quoted(page)}", field="page")
        number = max(1, min(int(page), -(-len(items) // PAGE_ROWS)))
        start = (number - 1) * PAGE_ROWS
        return Sheet(items[start : start + PAGE_ROWS], number, start, len(items))

    async def entries(self, positions: Iterable[int | None]) -> dict[int, Entry]:
        """Position 0 is left out: it stands for what the rules themselves lay down."""
        return await browse.entries(self.context, filter(None, positions))

    def url(self, path: str, /, **parameters: object) -> str:
        """A page of this ledger. It is at the same time as this one, unless `at` says otherwise."""
        parameters.setdefault("at", self.given.get("at") if self.past else None)
        query = urlencode({k: v for k, v in parameters.items() if v is not None}, safe=":/", errors="replace")
        return f"/ledgers/{self.context.ledger.name}/{path}".rstrip("/") + (query and f"?{query}")

    def again(self, suffix: str = "", /, **changes: object) -> str:
        """The beginning of this page's list, with some parameters changed."""
        return self.url(self.path + suffix, **(self.kept() | changes))

    def kept(self, *dropped: str) -> dict[str, object]:
        return {key: value for key, value in self.given.items() if key not in (*_PAGING, *dropped)}

    def shape_of(self, id: str) -> str:
        """The icon for a name."""
        if id in (names.AUTHENTICATED, names.EVERYONE):
            return "public"
        if names.is_user(id) or id in _BUILT_IN:
            return "user"
        if names.is_named_principal(id):
            return "group"
        state = self.context.ledger.state
        if (node := state.node(id)) is None or not self.context.visibility.reads(id, self.reader.position):
            return "resource"
        return "folder" if node.kind == "folder" or (self.user is None and state.children(id)) else "resource"

    def name_of(self, id: str) -> str | None:
        """What it is called, if the present can vouch for that at the page's time."""
        node, position = self.context.ledger.state.node(id), self.reader.position
        if node is None or node.name is None or node.changed > position:
            return None
        return node.name if self.context.visibility.reads(id, position) else None

    def home_of(self, id: str) -> str | None:
        """The page that a name leads to, if the token may open it."""
        if id in (names.AUTHENTICATED, names.EVERYONE):
            return self.url("review/public")
        if id in (names.SYSTEM, names.ANONYMOUS) or (names.is_user(id) and self.user not in (None, id)):
            return self.url("timeline", actor=id)
        if names.is_user(id):
            return self.url("reach", id=id)
        if id == HIDDEN or not self.context.visibility.reads(id, self.reader.position):
            return None
        return self.url("members" if names.is_named_principal(id) else "access", id=id)


Context = dict[str, Any]
Records = AsyncIterator[Iterable[Sequence[object]]]  # Some rows at a time. The very first is the header.


class Page(NamedTuple):
    """`show` fills the template. `table` is the whole list, which is at the same path with `.csv`."""

    path: str
    template: str
    parameters: str
    show: Callable[[PageContext], Awaitable[Context]]
    table: Callable[[PageContext], Records] | None = None


def signed(entry: Entry | None) -> tuple[object, ...]:
    """The cells of a table that say who did something, when, and in which entry."""
    return (entry.event.actor, entry.effective_at, entry.position) if entry else (None,) * 3
