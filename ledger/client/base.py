"""Any route by its path. The methods for particular routes are built on these."""

from collections.abc import AsyncGenerator
from typing import Protocol, TypeVar

from ledger.client.transport import Query, Transport, decode
from ledger.wire.questions import Dated

PAGE_ITEMS = 1000


class _Page(Protocol):
    next: str | None


_T = TypeVar("_T")
_P = TypeVar("_P", bound=_Page)


class AsyncBaseClient:
    """What a client and a ledger share: a request to any route.

    A path is relative: to /v1 on a client, and to the ledger on a ledger.
    """

    def __init__(self, transport: Transport, base: str) -> None:
        self._transport = transport
        self._base = base
        self._noted_in: tuple[Dated, ...] = ()

    async def request(
        self,
        method: str,
        path: str,
        answer: type[_T],
        query: Query | None = None,
        body: object = None,
        *,
        repeatable: bool = False,
    ) -> _T:
        """Send a request to any route, and decode the body as the type `answer`.

        The path is relative to /v1 on a client, and to the ledger on a ledger. The type `bytes` gives the
        body as it came. A parameter that is None is left out. A `repeatable` request is sent again even if
        the service may have acted on it, and a GET always is.

            decision = await ledger.request("GET", "check", Decision, query)
        """
        data = await self._transport.send(
            method, self._path(path), query, body, repeatable=repeatable or method == "GET"
        )
        found = data if isinstance(data, answer) and answer is bytes else decode(data, answer)
        if isinstance(found, Dated):
            for basis in self._noted_in:
                _note(basis, found)
        return found

    async def pages(self, path: str, page: type[_P], query: Query | None = None) -> AsyncGenerator[_P, None]:
        """Iterate over the pages of any list. The type `page` must have the field `next`."""
        query = {"limit": PAGE_ITEMS, **(query or {})}
        while True:
            found = await self.request("GET", path, page, query)
            yield found
            if found.next is None:
                return
            query["cursor"] = found.next

    def _path(self, path: str) -> str:
        return f"{self._base}/{path}".rstrip("/")


def _note(basis: Dated, answer: Dated) -> None:
    if answer.known_at is not None:
        basis.known_at = answer.known_at
    basis.restated |= answer.restated
    basis.pending |= answer.pending
    basis.unknown = tuple(dict.fromkeys((*basis.unknown, *answer.unknown)))
