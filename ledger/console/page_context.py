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
from ledger.service.restating.viewpoint import Viewpoint

PAGE_ROWS = 100

_T = TypeVar("_T")
_PAGING = ("page", "cursor")
_BUILT_IN = (names.SYSTEM, names.ANONYMOUS, names.AUTHENTICATED, names.EVERYONE)


@dataclass(frozen=True)
class Listing(Generic[_T]):
    """One page of a list whose length is known."""

    items: Sequence[_T]
    number: int
    start: int
    total: int


@dataclass
class PageContext:
    """A signed-in request for a page of a ledger. Templates know it as `ctx`.

    `parameters` has those that are not empty. `past` is set once `at` has been parsed.
    """

    query_context: QueryContext
    path: str
    parameters: dict[str, str]
    past: Moment | None = None

    @cached_property
    def reader(self) -> ChunkedReader:
        """The ledger at the position that the whole page shows."""
        return ChunkedReader(
            self.query_context,
            self.past.viewpoint if self.past else Viewpoint(self.query_context.ledger.size - 1),
        )

    @property
    def user(self) -> str | None:
        """The user to whom the token is bound."""
        return self.query_context.caller.user

    @property
    def action(self) -> str:
        return self.parameters.get("action", "read")

    @property
    def text(self) -> str:
        """What was typed to narrow a list."""
        return self.parameters.get("q", "")

    def required(self, field: str) -> str:
        if field not in self.parameters:
            raise Invalid("is missing", field=field)
        return self.parameters[field]

    def principal(self, field: str) -> str | None:
        """Read a parameter as a principal. `ann` will do for `user:ann`, and `lab` for `group:lab`."""
        if (
            (name := self.parameters.get(field)) is None
            or name in _BUILT_IN
            or names.is_named_principal(name)
        ):
            return name
        known = self.query_context.ledger.state.node
        is_group = self.user is None and known(f"group:{name}") and not known(f"user:{name}")
        return f"group:{name}" if is_group else f"user:{name}"

    def paginate(self, items: Sequence[_T]) -> Listing[_T]:
        """Cut the requested page out of a list.

        A page past the end is the last, since the list may have been longer at another time.
        """
        page = self.parameters.get("page", "1")
        if not (page.isascii() and page.isdigit() and len(page) < 10):
            raise Invalid(f"expected a number, got {names.quoted(page)}", field="page")
        number = max(1, min(int(page), -(-len(items) // PAGE_ROWS)))
        start = (number - 1) * PAGE_ROWS
        return Listing(items[start : start + PAGE_ROWS], number, start, len(items))

    async def entries(self, positions: Iterable[int | None]) -> dict[int, Entry]:
        """Fetch the entries at these positions that the token may see.

        Position 0 is left out: it stands for what the rules themselves lay down.
        """
        return await browse.entries(self.query_context, filter(None, positions))

    def url(self, path: str, /, **parameters: object) -> str:
        """Make the URL of a page of this ledger, at the same time as this one unless `at` says otherwise."""
        parameters.setdefault("at", self.parameters.get("at") if self.past else None)
        wanted = {name: value for name, value in parameters.items() if value is not None}
        query = urlencode(wanted, safe=":/", errors="replace")
        return f"/ledgers/{self.query_context.ledger.name}/{path}".rstrip("/") + (query and f"?{query}")

    def current_url(self, suffix: str = "", /, **changes: object) -> str:
        """Make the URL of the beginning of this page's list, with some parameters changed."""
        return self.url(self.path + suffix, **(self.parameters_without() | changes))

    def parameters_without(self, *dropped: str) -> dict[str, object]:
        """Return the parameters that a link or a form passes on: all but these, and those for paging."""
        return {key: value for key, value in self.parameters.items() if key not in (*_PAGING, *dropped)}

    def icon_of(self, id: str) -> str:
        """Choose the icon for an id."""
        if id in (names.AUTHENTICATED, names.EVERYONE):
            return "public"
        if names.is_user(id) or id in _BUILT_IN:
            return "user"
        if names.is_named_principal(id):
            return "group"
        state = self.query_context.ledger.state
        if (node := state.node(id)) is None or not self.query_context.visibility.reads(id, self.reader.at):
            return "resource"
        return "folder" if node.kind == "folder" or (self.user is None and state.children(id)) else "resource"

    def name_of(self, id: str) -> str | None:
        """Return a resource's name, if the present can vouch for it at the page's time."""
        node = self.query_context.ledger.state.node(id)
        position = self.reader.position
        if node is None or node.name is None or node.changed > position:
            return None
        return node.name if self.query_context.visibility.reads(id, position) else None

    def link_of(self, id: str) -> str | None:
        """Return the URL that an id links to, if the token may open it."""
        if id in (names.AUTHENTICATED, names.EVERYONE):
            return self.url("review/public")
        if id in (names.SYSTEM, names.ANONYMOUS) or (names.is_user(id) and self.user not in (None, id)):
            return self.url("timeline", actor=id)
        if names.is_user(id):
            return self.url("reach", id=id)
        if id == HIDDEN or not self.query_context.visibility.reads(id, self.reader.at):
            return None
        return self.url("members" if names.is_named_principal(id) else "access", id=id)


TemplateValues = dict[str, Any]
CsvRows = AsyncIterator[Iterable[Sequence[object]]]  # Some rows at a time. The very first is the header.


class Page(NamedTuple):
    """The declaration of a page.

    `show` fills the template. `table` is the whole list, which is at the same path with `.csv`.
    """

    path: str
    template: str
    parameters: str
    show: Callable[[PageContext], Awaitable[TemplateValues]]
    table: Callable[[PageContext], CsvRows] | None = None


def attribution_cells(entry: Entry | None) -> tuple[object, ...]:
    """Return the CSV cells that say who did something, when, and in which entry."""
    return (entry.event.actor, entry.effective_at, entry.position) if entry else (None,) * 3
