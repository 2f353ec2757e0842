"""Finding the user whom a line of a list means. It takes no near match, and never picks among several."""

import re
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple, Self

from ledger.model.names import is_user, quoted
from ledger.model.near_names import near_names
from ledger.service.naming.lookup import MAX_MATCHES, Phonebook, search_form
from ledger.service.queries.engine.chunked_reader import in_chunks
from ledger.service.queries.engine.context import QueryContext
from ledger.turns import paced

_WITH_ADDRESS = re.compile(r'"?([^<>]*?)"? ?<([^<>]+@[^<>]+)>')


class Identification(NamedTuple):
    """The one user, or else those who may be meant: several that match, or some that nearly do."""

    user: str | None
    candidates: list[str]
    is_ambiguous: bool = False
    remark: str | None = None


class Roster(Phonebook):
    """Every user whom a ledger has known, deleted ones too, by id, login, display name and alias."""

    def __init__(self, context: QueryContext) -> None:
        super().__init__(context)
        self._users: set[str] = set()
        self._by_text: dict[str, set[str]] = {}

    @classmethod
    async def load(cls, context: QueryContext) -> Self:
        await context.service.directories.of(context.ledger).load()
        roster = cls(context)
        roster._users = await context.ledger.ask(
            lambda state: set(
                filter(is_user, paced(chain(state.users(), state.departures, state.namings.by_principal)))
            )
        )
        async for users in in_chunks(roster._users):
            for user in users:
                for text in (user, user.removeprefix("user:"), *roster._all_texts(user)):
                    roster._by_text.setdefault(search_form(text), set()).add(user)
        return roster

    def identify(self, names: Sequence[str]) -> Identification:
        """Find the user on whom all the names agree that match anyone."""
        texts = [part for name in names for part in _parts(name)]
        matches = {text: users for text in texts if (users := self._meant_by(text))}
        if not matches:
            near = (id for text in texts for id in self._near(text))
            return Identification(None, list(dict.fromkeys(near))[:MAX_MATCHES])
        agreed = set.intersection(*matches.values())
        if len(agreed) != 1:
            return Identification(None, sorted(agreed or set.union(*matches.values()))[:MAX_MATCHES], True)
        (user,) = agreed
        # Another address than the list's is the sign of a namesake.
        addresses = [text for text in texts if "@" in text and text not in matches]
        if addresses and (known := [text for text in self.texts_of(user) if "@" in text]):
            remark = f"The user of that name has another address, {quoted(known[0])}."
            return Identification(None, [user], remark=remark)
        if addresses:
            return Identification(
                user, [], remark=f"Matched by {quoted(next(iter(matches)))}, and not by address."
            )
        return Identification(user, [])

    def _meant_by(self, text: str) -> set[str]:
        if is_user(text) and text in self._users:
            return {text}
        family, comma, given = text.partition(",")
        forms = [text, f"{given} {family}"] if comma else [text]
        found = set[str]().union(*(self._by_text.get(search_form(form), ()) for form in forms))
        # Of ids that differ only in case, the exact one is meant. Another person's name still counts.
        if (exact := f"user:{text}") in found:
            return {id for id in found if id == exact or search_form(id) != search_form(exact)}
        return found

    def _near(self, text: str) -> list[str]:
        login = text.removeprefix("user:").partition("@")[0]
        same = sorted(self._by_text.get(search_form(login), ()))
        return same or list(filter(is_user, near_names(self._ledger.seen_names, f"user:{login}")))


def _parts(name: str) -> list[str]:
    """Take `Ann Lee <ann@example.com>` apart."""
    both = _WITH_ADDRESS.fullmatch(name := name.strip())
    return [part.removeprefix("mailto:") for part in (both.groups() if both else [name]) if part]
