"""One signed-in request for a page of a ledger, and how such a page is declared."""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar
from urllib.parse import urlencode

from msgspec.structs import replace

from ledger.api.http.base_path import base_path
from ledger.console.moments import Moment
from ledger.exporting.times import happened_at
from ledger.model import names
from ledger.model.entries import Entry, time_of
from ledger.model.errors import Invalid, Unavailable
from ledger.service.access.visibility import HIDDEN
from ledger.service.naming.lookup import Phonebook
from ledger.service.queries import browse
from ledger.service.queries.engine.chunked_reader import ChunkedReader
from ledger.service.queries.engine.context import QueryContext
from ledger.service.queries.unknown_names import unknown_names
from ledger.service.restating.viewpoint import Viewpoint
from ledger.store import clock
from ledger.wire.history import Item
from ledger.wire.questions import UnknownName

PAGE_ROWS = 100

_T = TypeVar("_T")
_PAGING = ("page", "cursor")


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
    `lacks_verdicts` is set if the verdicts in order of time could not be had, so the logged ones are shown.
    """

    query_context: QueryContext
    path: str
    parameters: dict[str, str]
    past: Moment | None = None
    lacks_verdicts: bool = False

    @cached_property
    def reader(self) -> ChunkedReader:
        """The ledger at the viewpoint that the whole page shows."""
        context = self.query_context
        if self.past:
            return ChunkedReader(context, self.past.viewpoint)
        ledger, now = context.ledger, clock.now()
        expired_by = None if ledger.state.deadlines.first_due(now) is None else now
        present = Viewpoint(context.last_known(), pending=ledger.is_pending, expired_by=expired_by)
        return ChunkedReader(context, present)

    @cached_property
    def phonebook(self) -> Phonebook:
        return Phonebook(self.query_context)

    @property
    def known_at(self) -> int:
        """The last entry that the page takes into account."""
        at = self.reader.at
        return at.position if at.time is None else at.known_at

    @cached_property
    def as_known(self) -> QueryContext:
        """For lists of entries and of periods, which have no viewpoint: it knows what the page knows."""
        return self.query_context.knowing(self.known_at)

    @property
    def has_late(self) -> bool:
        """Whether the page takes into account any entry that arrived out of order."""
        return self.query_context.timeline.has_late(self.known_at)

    def end_time(self) -> datetime:
        """The page's time, or else now."""
        return (self.past and self.past.time) or datetime.now(UTC)

    def time_of(self, item: Item) -> datetime:
        return happened_at(item, self.query_context.ledger.settings.mode)

    def had_happened(self, position: int, time: datetime) -> bool:
        """Whether an entry that happened at this time lies in the page's past."""
        until = self.reader.at.time
        return position == 0 or (position <= self.known_at and (until is None or time <= until))

    def point_of(self, item: Item, *, before: bool = False) -> int | str:
        """The `at` just after an entry, or just before it: a time, once arrival is not what happened."""
        if not self.has_late:
            return item.position - before
        return (self.time_of(item) - timedelta(microseconds=before)).isoformat()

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
            or name in names.BUILT_IN
            or names.is_named_principal(name)
        ):
            return name
        known = self.query_context.ledger.state.node
        is_group = self.user is None and known(f"group:{name}") and not known(f"user:{name}")
        return f"group:{name}" if is_group else f"user:{name}"

    def unknown_names(self) -> tuple[UnknownName, ...]:
        """Return the names in the parameters that the ledger has never seen."""
        typed = [(field, self.parameters.get(field)) for field in ("id", "under")]
        typed += ((field, self.principal(field)) for field in ("principal", "actor"))
        return unknown_names(self.query_context.caller, self.query_context.ledger, typed)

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

        Each has the time at which it happened, and its verdict in that order. Position 0 is left out: it
        stands for what the rules themselves lay down.
        """
        context = self.query_context
        found = await browse.entries(context, filter(None, positions))
        if context.ledger.settings.mode != "record":
            return found
        try:
            for position, verdict in (await context.timeline.changed_verdicts(found, self.known_at)).items():
                found[position] = replace(found[position], outcome=verdict.outcome, reason=verdict.reason)
        except Unavailable:
            self.lacks_verdicts = True
        return {position: replace(entry, effective_at=time_of(entry)) for position, entry in found.items()}

    def url(self, path: str, /, **parameters: object) -> str:
        """Make the URL of a page of this ledger, at the same time as this one unless `at` says otherwise.

        It keeps `known_at`, except on the way to a position or to the present.
        """
        if isinstance(parameters.get("at", ""), str):
            parameters.setdefault("known_at", self.query_context.known_at)
        parameters.setdefault("at", self.parameters.get("at") if self.past else None)
        wanted = {name: value for name, value in parameters.items() if value is not None}
        query = urlencode(wanted, safe=":/", errors="replace")
        return f"{self._ledger_url}/{path}".rstrip("/") + (query and f"?{query}")

    @cached_property
    def _ledger_url(self) -> str:
        return f"{base_path(self.query_context.service)}/ledgers/{self.query_context.ledger.name}"

    def current_url(self, suffix: str = "", /, **changes: object) -> str:
        """Make the URL of the beginning of this page's list, with some parameters changed."""
        return self.url(self.path + suffix, **(self.parameters_without("known_at") | changes))

    def citation_url(self) -> str:
        """Make a URL that brings back this very page, whatever arrives later."""
        has_time = self.reader.at.time is not None or "from" in self.parameters
        known_at = self.query_context.last_known() if has_time else None
        at = {} if self.past else {"at": self.reader.position}
        return self.current_url(known_at=known_at, page=self.parameters.get("page"), **at)

    def parameters_without(self, *dropped: str) -> dict[str, object]:
        """Return the parameters that a link or a form passes on: all but these, and those for paging."""
        return {key: value for key, value in self.parameters.items() if key not in (*_PAGING, *dropped)}

    def icon_of(self, id: str) -> str:
        """Choose the icon for an id."""
        if id in (names.AUTHENTICATED, names.EVERYONE):
            return "public"
        if names.is_user(id) or id in names.BUILT_IN:
            return "user"
        if names.is_named_principal(id):
            return "group"
        state = self.query_context.ledger.state
        if (node := state.node(id)) is None or not self.query_context.visibility.reads(id, self.reader.at):
            return "resource"
        return "folder" if node.kind == "folder" or (self.user is None and state.children(id)) else "resource"

    def name_of(self, id: str) -> str | None:
        """Return a principal's display name, or a resource's name if the present can vouch for it then."""
        if display_name := self.phonebook.name_of(id):
            return display_name
        node = self.query_context.ledger.state.node(id)
        at = self.reader.at
        if node is None or node.name is None or at.is_disturbed or node.changed > at.position:
            return None
        return node.name if self.query_context.visibility.reads(id, at) else None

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
