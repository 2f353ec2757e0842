"""The routes of one ledger."""

import asyncio
import uuid
from collections.abc import AsyncGenerator, Iterable, Mapping
from contextlib import aclosing
from datetime import datetime
from typing import Literal, TypedDict, Unpack

from msgspec.structs import replace

from ledger.client.routes import PAGE_ITEMS, AsyncRoutes
from ledger.client.transport import Transport, decode, encode, pauses
from ledger.model.decoding import convert, decode_events
from ledger.model.entries import Outcome
from ledger.model.errors import Overloaded, Tampered, Unavailable
from ledger.model.events import BaseEvent, Event
from ledger.model.names import check_ledger_name
from ledger.model.points import Point
from ledger.proofs.note import Verifier
from ledger.proofs.receipt import check_receipt
from ledger.wire.audit import (
    Diff,
    Holding,
    Holdings,
    Preview,
    PublicResource,
    PublicResources,
    Span,
    Spans,
    UnmanagedResource,
    UnmanagedResources,
)
from ledger.wire.history import Activity, Bucket, Events, Item, Projections, ProjectionStatus, Step
from ledger.wire.ledgers import LedgerInfo, Result, Results
from ledger.wire.questions import Acl, Check, Decision, Decisions, OpenTo, What, Who
from ledger.wire.witnesses import WitnessInfo, WitnessInfos

At = Point | str | None
When = datetime | str | None
EventLike = Event | Mapping[str, object]


class Filters(TypedDict, total=False):
    resource: str | None
    subtree: str | None
    principal: str | None
    actor: str | None
    type: str | None
    outcome: Outcome | None
    since: When
    until: When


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
        self,
        *,
        after: int | None = None,
        before: int | None = None,
        order: Literal["asc", "desc"] = "asc",
        **filters: Unpack[Filters],
    ) -> AsyncGenerator[Item, None]:
        query = {"after": after, "before": before, "order": order, **filters}
        async for page in self.pages("events", Events, query):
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
            lines = self._transport.lines(self._path("events/stream"), {"after": after, **filters})
            try:
                async with aclosing(lines):
                    async for line in lines:
                        has_begun = True
                        if line.startswith(b"data:"):
                            item = decode(line.removeprefix(b"data:"), Item)
                            after, waits = item.position, pauses()
                            yield item
            except (Overloaded, Unavailable):
                if not has_begun:
                    raise
            await asyncio.sleep(next(waits))

    async def activity(self, step: Step = "day", *, since: When = None, until: When = None) -> list[Bucket]:
        query = {"step": step, "since": since, "until": until}
        return (await self.request("GET", "activity", Activity, query)).buckets

    # Audit

    async def spans(
        self, principal: str, action: str, resource: str, *, kind: str | None = None
    ) -> AsyncGenerator[Span, None]:
        """Each period in which `check` allowed this."""
        query = {"principal": principal, "action": action, "resource": resource, "kind": kind}
        async for page in self.pages("spans", Spans, query):
            for span in page.spans:
                yield span

    def diff(
        self,
        action: str,
        from_: Point | str,
        to: At = None,
        *,
        under: str | None = None,
        principal: str | None = None,
    ) -> AsyncGenerator[Diff, None]:
        """The access gained and lost between two points, page by page."""
        query = {"action": action, "from": from_, "to": to, "under": under, "principal": principal}
        return self.pages("diff", Diff, query)

    async def preview(
        self,
        events: Iterable[EventLike],
        action: str,
        *,
        atomic: bool = False,
        under: str | None = None,
        principal: str | None = None,
    ) -> Preview:
        """The outcomes and the whole diff that these events would cause. Nothing is logged."""
        body = {"events": list(events), "action": action}
        query = {"atomic": atomic, "under": under, "principal": principal, "limit": PAGE_ITEMS}
        preview = await self.request("POST", "preview", Preview, query, body, repeatable=True)
        while (diff := preview.diff).next is not None:
            query["cursor"] = diff.next
            more = (await self.request("POST", "preview", Preview, query, body, repeatable=True)).diff
            diff.gained += more.gained
            diff.lost += more.lost
            diff.public += more.public
            diff.next = more.next
        return preview

    async def holdings(
        self,
        *,
        under: str | None = None,
        at: At = None,
        action: str | None = None,
        principal: str | None = None,
    ) -> AsyncGenerator[Holding, None]:
        """Who has which actions on what, and by which route."""
        query = {"under": under, "at": at, "action": action, "principal": principal}
        async for page in self.pages("report/holdings", Holdings, query):
            for holding in page.holdings:
                yield holding

    async def public(
        self, *, under: str | None = None, at: At = None, action: str | None = None
    ) -> AsyncGenerator[PublicResource, None]:
        """What is open to everyone, or to every user."""
        query = {"under": under, "at": at, "action": action}
        async for page in self.pages("report/public", PublicResources, query):
            for resource in page.public:
                yield resource

    async def unmanaged(
        self, *, under: str | None = None, at: At = None
    ) -> AsyncGenerator[UnmanagedResource, None]:
        """What only the admins can manage."""
        async for page in self.pages("report/unmanaged", UnmanagedResources, {"under": under, "at": at}):
            for resource in page.unmanaged:
                yield resource

    async def violations(
        self, *, under: str | None = None, at: At = None, since: When = None
    ) -> AsyncGenerator[Item, None]:
        """The flagged and the refused events."""
        async for page in self.pages("report/violations", Events, {"under": under, "at": at, "since": since}):
            for item in page.events:
                yield item

    # The log, and what follows it

    async def checkpoint(self, *, witnessed: bool = False) -> str:
        """The signed checkpoint, as a C2SP note."""
        return (await self.request("GET", "log/checkpoint", bytes, {"witnessed": witnessed})).decode()

    async def proof(self, position: int, *, witnessed: bool = False) -> str:
        """A C2SP tlog-proof of the entry at this position."""
        query = {"position": position, "witnessed": witnessed}
        return (await self.request("GET", "proof", bytes, query)).decode()

    async def witnesses(self) -> list[WitnessInfo]:
        return (await self.request("GET", "witnesses", WitnessInfos)).witnesses

    async def projections(self) -> list[ProjectionStatus]:
        return (await self.request("GET", "projections", Projections)).projections

    async def rebuild(self, projection: str | None = None) -> list[ProjectionStatus]:
        """Begin to rebuild one projection, or all. It is done when `projections()` shows no `rebuild`."""
        query = {"projection": projection}
        return (await self.request("POST", "projections/rebuild", Projections, query)).projections


def _with_id(given: EventLike, root: str = "") -> Event:
    event: Event = given if isinstance(given, BaseEvent) else convert(given, Event, root)  # type: ignore[arg-type]
    return replace(event, id=str(uuid.uuid4())) if event.id is None else event
