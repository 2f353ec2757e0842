"""The client: one method for each route. `blocking` gives the same methods without `await`."""

import asyncio
import uuid
from collections.abc import AsyncGenerator, Iterable, Mapping
from contextlib import aclosing
from datetime import datetime
from ssl import SSLContext
from typing import Literal, Protocol, Self, TypedDict, TypeVar, Unpack
from urllib.parse import quote

from msgspec.structs import replace

from ledger.client.transport import Query, Transport, decode, encode, pauses
from ledger.model.decoding import convert, decode_events
from ledger.model.entries import Outcome
from ledger.model.errors import Overloaded, Tampered, Unavailable
from ledger.model.events import BaseEvent, Event, Mode, Scope
from ledger.model.names import check_ledger_name, check_name
from ledger.model.points import Point
from ledger.proofs.note import Verifier
from ledger.proofs.receipt import check_receipt
from ledger.wire.history import Events, Item
from ledger.wire.ledgers import IssuedToken, LedgerInfo, Ledgers, Result, Results, TokenInfo, Tokens
from ledger.wire.questions import Acl, Check, Decision, Decisions, OpenTo, What, Who

PAGE_ITEMS = 1000

At = Point | str | None
EventLike = Event | Mapping[str, object]


class _Page(Protocol):
    next: str | None


_T = TypeVar("_T")
_P = TypeVar("_P", bound=_Page)


class Filters(TypedDict, total=False):
    resource: str | None
    subtree: str | None
    principal: str | None
    actor: str | None
    type: str | None
    outcome: Outcome | None
    since: datetime | str | None
    until: datetime | str | None


class AsyncRoutes:
    """Any route by its path, which is relative: to /v1 on a client, and to the ledger on a ledger."""

    def __init__(self, transport: Transport, base: str) -> None:
        self._transport = transport
        self._base = base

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
        """The answer as this type, or as it came if the type is `bytes`.

        A parameter that is None is left out. A GET is always taken to be `repeatable`.
        """
        data = await self._transport.send(
            method, self._path(path), query, body, repeatable=repeatable or method == "GET"
        )
        return data if isinstance(data, answer) and answer is bytes else decode(data, answer)

    async def pages(self, path: str, page: type[_P], query: Query | None = None) -> AsyncGenerator[_P, None]:
        """Every page of a list."""
        query = {"limit": PAGE_ITEMS, **(query or {})}
        while True:
            found = await self.request("GET", path, page, query)
            yield found
            if found.next is None:
                return
            query["cursor"] = found.next

    def _path(self, path: str) -> str:
        return f"{self._base}/{path}".rstrip("/")


class AsyncClient(AsyncRoutes):
    """One service. A request that fails for now is sent again for up to `retry_seconds`, if that is safe."""

    def __init__(
        self,
        url: str,
        token: str,
        *,
        timeout_seconds: float = 120,
        retry_seconds: float = 30,
        ssl: SSLContext | None = None,
    ) -> None:
        super().__init__(Transport(url, token, timeout_seconds, retry_seconds, ssl), "/v1")

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        await self._transport.close()

    def ledger(self, name: str, *, vkey: str | None = None) -> "AsyncLedger":
        """With `vkey`, every result must come with a receipt that this key verifies."""
        return AsyncLedger(self._transport, name, vkey)

    async def ledgers(self) -> list[LedgerInfo]:
        return (await self.request("GET", "ledgers", Ledgers)).ledgers

    async def create_ledger(
        self,
        name: str,
        *,
        rules: str = "standard",
        mode: Mode = "enforce",
        rights: Mapping[str, Iterable[str]] | None = None,
    ) -> LedgerInfo:
        table = None if rights is None else {right: list(implied) for right, implied in rights.items()}
        body = {"name": name, "rules": rules, "mode": mode, "rights": table}
        return await self.request("POST", "ledgers", LedgerInfo, body=body)

    async def tokens(self) -> list[TokenInfo]:
        return (await self.request("GET", "tokens", Tokens)).tokens

    async def issue_token(
        self,
        name: str,
        scopes: Iterable[Scope],
        *,
        ledger: str | None = None,
        user: str | None = None,
        expires_at: datetime | None = None,
    ) -> IssuedToken:
        """Never sent twice. After `Unavailable`, look in `tokens()` for one that nobody holds."""
        body = {"name": name, "scopes": [*scopes], "ledger": ledger, "user": user, "expires_at": expires_at}
        return await self.request("POST", "tokens", IssuedToken, body=body)

    async def revoke_token(self, id: str) -> None:
        check_name("id", id)
        await self.request("DELETE", f"tokens/{quote(id, safe='')}", bytes)


class AsyncLedger(AsyncRoutes):
    """One ledger. `at` is a position, or a time with a zone."""

    def __init__(self, transport: Transport, name: str, vkey: str | None) -> None:
        check_ledger_name("ledger", name)
        super().__init__(transport, f"/v1/ledgers/{name}")
        self.name = name
        self._verifier = None if vkey is None else Verifier.parse(vkey)

    async def info(self) -> LedgerInfo:
        return await self.request("GET", "", LedgerInfo)

    # Writing

    async def submit(self, event: EventLike) -> Result:
        """Log an event, once: one that has no `id` is given one. A refusal is a result, not an error."""
        sent = _with_id(event)
        query = {"receipt": self._verifier is not None or None}
        return self._verified(
            sent, await self.request("POST", "events", Result, query, sent, repeatable=True)
        )

    async def submit_batch(self, events: Iterable[EventLike], *, atomic: bool = False) -> list[Result]:
        """Log up to 10,000 events in one transaction. With `atomic`, one refusal refuses them all."""
        sent = [_with_id(event, f"events[{index}]") for index, event in enumerate(events)]
        query = {"atomic": atomic, "receipt": self._verifier is not None}
        results = (await self.request("POST", "events", Results, query, sent, repeatable=True)).results
        if len(results) != len(sent):
            raise Tampered(f"results: there are {len(results):,} for {len(sent):,} events")
        return [self._verified(*pair) for pair in zip(sent, results, strict=True)]

    def _verified(self, sent: Event, result: Result) -> Result:
        if self._verifier is not None:
            if result.receipt is None:
                raise Tampered("receipt: is missing", result.position)
            entry = check_receipt(result.receipt, self._verifier)
            logged = entry.event, entry.position, entry.outcome, entry.reason
            if logged != (decode_events(encode(sent)), result.position, result.outcome, result.reason):
                raise Tampered("receipt: is for another event, position or outcome", result.position)
        return result

    # Who may do what

    async def check(
        self, principal: str, action: str, resource: str, *, kind: str | None = None, at: At = None
    ) -> bool:
        query = {"principal": principal, "action": action, "resource": resource, "kind": kind, "at": at}
        return (await self.request("GET", "check", Decision, query)).allowed

    async def explain(
        self, principal: str, action: str, resource: str, *, kind: str | None = None, at: At = None
    ) -> Decision:
        """A check, with the steps that decided it."""
        query = {"principal": principal, "action": action, "resource": resource, "kind": kind, "at": at}
        return await self.request("GET", "check", Decision, query | {"explain": True})

    async def checks(self, checks: Iterable[Check | tuple[str, str, str]], *, at: At = None) -> list[bool]:
        """Up to 10,000 checks of (principal, action, resource), all answered at one position."""
        body = {"checks": [each if isinstance(each, Check) else Check(*each) for each in checks]}
        answer = await self.request("POST", "checks", Decisions, {"at": at}, body, repeatable=True)
        return [result.allowed for result in answer.results]

    async def acl(self, resource: str, *, at: At = None) -> Acl:
        return await self.request("GET", "acl", Acl, {"resource": resource, "at": at})

    async def who(
        self, action: str, resource: str, *, kind: str | None = None, at: At = None
    ) -> AsyncGenerator[str, None]:
        """The known users who may. `open_to` says whether strangers may too."""
        query = {"action": action, "resource": resource, "kind": kind, "at": at}
        async for page in self.pages("who", Who, query):
            for user in page.users:
                yield user

    async def open_to(
        self, action: str, resource: str, *, kind: str | None = None, at: At = None
    ) -> OpenTo | None:
        query = {"action": action, "resource": resource, "kind": kind, "at": at, "limit": 1}
        return (await self.request("GET", "who", Who, query)).open_to

    async def what(
        self, principal: str, action: str, *, under: str | None = None, kind: str | None = None, at: At = None
    ) -> AsyncGenerator[str, None]:
        query = {"principal": principal, "action": action, "under": under, "kind": kind, "at": at}
        async for page in self.pages("what", What, query):
            for resource in page.resources:
                yield resource

    # History

    async def events(
        self, *, after: int | None = None, order: Literal["asc", "desc"] = "asc", **filters: Unpack[Filters]
    ) -> AsyncGenerator[Item, None]:
        async for page in self.pages("events", Events, {"after": after, "order": order, **filters}):
            for item in page.events:
                yield item

    async def event(self, position: int) -> Item:
        return await self.request("GET", f"events/{position:d}", Item)

    async def stream(
        self, *, after: int | None = None, **filters: Unpack[Filters]
    ) -> AsyncGenerator[Item, None]:
        """Each entry after this position, by default the last, as it is logged.

        The stream outlasts any outage, and goes on where it broke off.
        """
        if after is None:
            after = (await self.info()).size - 1
        waits, has_begun = pauses(), False
        while True:
            chunks = self._transport.chunks(self._path("events/stream"), {"after": after, **filters})
            try:
                async with aclosing(chunks):
                    rest = b""
                    async for chunk in chunks:
                        has_begun = True
                        *messages, rest = (rest + chunk).split(b"\n\n")
                        for item in filter(None, map(_item_of, messages)):
                            after, waits = item.position, pauses()
                            yield item
            except (Overloaded, Unavailable):
                if not has_begun:
                    raise
            await asyncio.sleep(next(waits))

    # The log

    async def checkpoint(self, *, witnessed: bool = False) -> str:
        """The signed checkpoint, as a C2SP note."""
        return (await self.request("GET", "log/checkpoint", bytes, {"witnessed": witnessed})).decode()

    async def proof(self, position: int, *, witnessed: bool = False) -> str:
        """A C2SP tlog-proof of the entry at this position."""
        query = {"position": position, "witnessed": witnessed}
        return (await self.request("GET", "proof", bytes, query)).decode()


def _with_id(given: EventLike, root: str = "") -> Event:
    event: Event = given if isinstance(given, BaseEvent) else convert(given, Event, root)  # type: ignore[arg-type]
    return replace(event, id=str(uuid.uuid4())) if event.id is None else event


def _item_of(message: bytes) -> Item | None:
    """The entry in a server-sent event, unless that is a comment or has a name of its own."""
    fields = dict(line.partition(b":")[::2] for line in message.split(b"\n"))
    return decode(fields[b"data"], Item) if b"data" in fields and b"event" not in fields else None
