"""Showing names beside ids, and finding the id behind a name, an alias or a path.

An id always means itself. Only a text that the ledger has never seen as one is looked up.
"""

import heapq
from collections.abc import Callable, Iterable
from itertools import chain

from ledger.model import names
from ledger.model.facts import Node
from ledger.model.seen_names import plain_spelling
from ledger.model.state import State
from ledger.model.tree import lineage
from ledger.model.work import limit_request
from ledger.service.live_ledger import LiveLedger
from ledger.service.queries.engine.context import QueryContext
from ledger.turns import paced
from ledger.wire.names import MAX_PRINCIPALS, Lookup, LookupAnswer, NameMatch, Term, only_match

MAX_MATCHES = 10
MAX_TERMS = 8  # Each may take a pass over the ledger.

# Where an id holds the login, people know it by that: `ann#lab`, `system:ann`, `ANN`.
_LOGINS: dict[str, Callable[[str], str]] = {
    "irods": lambda bare: bare.partition("#")[0],
    "enonic": lambda bare: bare.rpartition(":")[2],
    "cloud-pipeline": lambda bare: bare,
}


def is_known_id(ledger: LiveLedger, id: str) -> bool:
    """Whether the ledger has seen this id, or cannot yet tell that it has not."""
    return id in ledger.state.namings.by_principal or not ledger.seen_names.is_unknown(id)


def names_a_predecessor(state: State, id: str) -> bool:
    """Whether an id's names were set for a user who has since been deleted, and the id is in use again."""
    naming = state.namings.by_principal.get(id)
    departure = state.departures.get(id)
    return bool(naming and departure and naming.position < departure.logged and state.node(id))


class Phonebook:
    """The names that one caller may see. A token that is bound to a user sees that user's alone."""

    def __init__(self, context: QueryContext) -> None:
        self._context = context
        self._ledger = context.ledger
        self._user = context.caller.user
        self._directory = context.service.directories.of(context.ledger)

    @classmethod
    async def open(cls, context: QueryContext) -> "Phonebook":
        await context.service.directories.of(context.ledger).load()
        return cls(context)

    @property
    def has_names(self) -> bool:
        if self._user is not None:
            return bool(self.texts_of(self._user))
        return bool(self._ledger.state.namings.version)

    def texts_of(self, id: str) -> tuple[str, ...]:
        """A principal's display name and aliases."""
        found = self._directory.get(id) if self._user in (None, id) else None
        return found.texts if found and not names_a_predecessor(self._ledger.state, id) else ()

    def name_of(self, id: str) -> str | None:
        return next(iter(self.texts_of(id)), None)

    async def answer(self, lookup: Lookup) -> LookupAnswer:
        limit_request("terms", len(lookup.terms), MAX_TERMS)
        limit_request("ids", len(lookup.ids), MAX_PRINCIPALS)
        matches = [await self.matches(term) for term in lookup.terms]
        ids = lookup.ids if self.has_names else ()
        shown = {id: name for id in ids if (name := self.name_of(id) or self._logged_name(id))}
        return LookupAnswer(matches, shown, self.has_names)

    async def resolve(self, field: str, term: Term) -> str:
        """Return the id that a term means, or else its text. An ambiguous one raises `Invalid`."""
        match = only_match(field, term.text, await self.matches(term))
        return term.text if match is None else match.id

    async def matches(self, term: Term) -> list[NameMatch]:
        """List what a term may mean, unless it is an id."""
        text = term.text
        is_id = text in names.BUILT_IN or names.is_named_principal(text)
        if is_id or not text.strip() or len(text) > names.MAX_NAME_BYTES:
            return []
        if term.sought == "resource":
            return await self._resources(text)
        if self._user is not None:
            is_own = search_form(text) in map(search_form, self._all_texts(self._user))
            return [self._match(self._user)] if is_own and f"user:{text}" != self._user else []
        if any(is_known_id(self._ledger, prefix + text) for prefix in ("user:", "group:")):
            return []
        wanted = search_form(text)

        def find(state: State) -> set[str]:
            ids = chain(*map(state.principals, ("user", "group", "role")), self._directory.principals())
            return {id for id in paced(ids) if wanted in map(search_form, self._all_texts(id))}

        return [self._match(id) for id in heapq.nsmallest(MAX_MATCHES, await self._ledger.ask(find))]

    async def _resources(self, text: str) -> list[NameMatch]:
        """Find by name or path. A bound token finds only what it reads, by a path that it can read."""
        if self._user is None and is_known_id(self._ledger, text):
            return []
        if self._reads(text):
            return []
        wanted = search_form(text).removesuffix("/")

        def ends_it(node: Node) -> bool:
            return node.name is not None and wanted.endswith(search_form(node.name))

        def find(state: State) -> list[Node]:
            named = paced(filter(ends_it, state.nodes()), 1)
            found = (node for node in named if wanted in map(search_form, self._paths(node)))
            return heapq.nsmallest(MAX_MATCHES, found, key=lambda node: node.id)

        first = await self._ledger.ask(self._context.visibility.holding(find))
        return [NameMatch(node.id, max(self._paths(node), key=len, default=None)) for node in first]

    def _paths(self, node: Node) -> list[str]:
        """The names from each container down to the node. From the top, a path may begin with a slash."""
        paths: list[str] = []
        for above in lineage(self._ledger.state, node.id):
            if names.is_user(above.id):  # In Arvados, a user is the top of their own projects.
                break
            if not self._reads(above.id):
                return paths
            if paths and above.created == 0:
                return [*paths, f"/{paths[-1]}", f"{above.id.removesuffix('/')}/{paths[-1]}"]
            name = above.name or above.id
            paths.append(f"{name}/{paths[-1]}" if paths else name)
            if len(paths[-1]) > names.MAX_NAME_BYTES:
                return paths
        return [*paths, f"/{paths[-1]}"] if paths else []

    def _all_texts(self, id: str) -> Iterable[str]:
        yield from self.texts_of(id)
        if name := self._logged_name(id):
            yield name
        if login := _LOGINS.get(self._ledger.settings.rules):
            yield login(id.partition(":")[2])

    def _logged_name(self, id: str) -> str | None:
        """The name that an event gave a principal. Nothing can erase it, but it need not be offered."""
        state = self._ledger.state
        node = state.node(id) if names.is_named_principal(id) and not state.namings.is_erased(id) else None
        return node.name if node and self._reads(id) else None

    def _match(self, id: str) -> NameMatch:
        return NameMatch(id, ", ".join(self.texts_of(id)) or self._logged_name(id))

    def _reads(self, id: str) -> bool:
        state = self._ledger.state
        return state.node(id) is not None and self._context.visibility.reads(id, state.head.position)


def search_form(text: str) -> str:
    """Spell a text so that neither case, Unicode form nor spacing tells it from another."""
    return " ".join(plain_spelling(text).split())
