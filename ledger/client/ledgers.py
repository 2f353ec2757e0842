"""The routes of one ledger."""

import asyncio
import copy
import uuid
from collections.abc import AsyncGenerator, Iterable, Mapping, Sequence
from contextlib import aclosing
from datetime import datetime
from typing import TYPE_CHECKING, Literal, Self

from msgspec.structs import replace

from ledger.client.base import PAGE_ITEMS
from ledger.client.reviews import AsyncReviews
from ledger.client.transport import Transport, backoff_delays, decode
from ledger.model.decoding import convert
from ledger.model.entries import Outcome
from ledger.model.errors import Conflict, Invalid, Overloaded, Tampered, Unavailable
from ledger.model.events import BaseEvent, Event
from ledger.model.names import check_ledger_name
from ledger.model.points import Point
from ledger.wire.alerts import Alert, AlertRule, AlertRules, Alerts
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
    add_page,
)
from ledger.wire.history import Activity, Bucket, Events, Item, Projections, ProjectionStatus, TimeStep
from ledger.wire.leavers import Leaver, LeaverFinding, LeaverFindings, LeaverList
from ledger.wire.ledgers import LedgerInfo, Result, Results
from ledger.wire.names import (
    DisplayNames,
    Erasure,
    Lookup,
    LookupAnswer,
    NameList,
    NameMatch,
    NamesChanged,
    NewErasure,
    NewNames,
    SetNames,
    Sought,
    Term,
)
from ledger.wire.people import Membership, Memberships, OwnedResource, OwnedResources
from ledger.wire.questions import Acl, Check, Dated, Decision, Decisions, OpenTo, What, Who
from ledger.wire.witnesses import WitnessInfo, WitnessInfos

if TYPE_CHECKING:
    from ledger.client.receipts import PinnedKey

At = Point | str | None
When = datetime | str | None
Consistency = Literal["fresh", "cached"] | None
EventLike = Event | Mapping[str, object]


class AsyncLedger(AsyncReviews):
    """One ledger of a service, as `AsyncClient.ledger` returns it.

    Wherever a method takes `at`, it is a position or a time with a zone, and by default the present.
    `known_at` limits a question about a time to the entries up to that position.
    """

    def __init__(self, transport: Transport, name: str, vkey: str | None) -> None:
        check_ledger_name("ledger", name)
        super().__init__(transport, f"/v1/ledgers/{name}")
        self.name = name
        self._key = None if vkey is None else _pin(vkey)

    async def info(self) -> LedgerInfo:
        """Fetch the ledger's settings, its size and its public key."""
        return await self.request("GET", "", LedgerInfo)

    def noting(self, basis: Dated) -> Self:
        """Return a twin of this ledger that notes in `basis` what its answers rest on.

        `known_at` is that of the last answer that had one. `restated` and `pending` are true if any was.

            basis = Dated()
            could_read = await ledger.noting(basis).check("user:bo", "read", "plan", at=then)
            print(basis.known_at, basis.restated)
        """
        twin = copy.copy(self)
        twin._noted_in = (*self._noted_in, basis)
        return twin

    # Writing

    async def submit(self, event: EventLike) -> Result:
        """Log one event, and return what became of it. A refusal is a result, not an error.

        An event that has no `id` is given one, so a retry cannot log it twice.

            result = await ledger.submit(ResourceCreated(actor="user:ann", resource="plan", kind="file"))
        """
        sent = _with_id(event)
        query = {"receipt": self._key is not None or None}
        result = await self.request("POST", "events", Result, query, sent, repeatable=True)
        return self._verified(sent, result)

    async def submit_batch(self, events: Iterable[EventLike], *, atomic: bool = False) -> list[Result]:
        """Log up to 10,000 events in one transaction, and return a result for each.

        With `atomic`, one refusal refuses them all. If an event is invalid nothing is logged, and the
        `index` of the `Invalid` says which it was.
        """
        sent = [_with_id(event, f"events[{index}]") for index, event in enumerate(events)]
        query = {"atomic": atomic, "receipt": self._key is not None}
        results = (await self.request("POST", "events", Results, query, sent, repeatable=True)).results
        if len(results) != len(sent):
            raise Tampered(f"there are {len(results):,} for {len(sent):,} events", field="results")
        return [self._verified(*pair) for pair in zip(sent, results, strict=True)]

    async def add_right(
        self, right: str, *, implies: Sequence[str] = (), implied_by: Sequence[str] = ()
    ) -> LedgerInfo:
        """Let a `standard` ledger gain a right. No answer about its other rights changes.

        await ledger.add_right("comment", implies=["read"], implied_by=["write"])
        """
        body = {"right": right, "implies": implies, "implied_by": implied_by}
        return await self.request("POST", "rights", LedgerInfo, body=body)

    def _verified(self, sent: Event, result: Result) -> Result:
        """Return the result, after checking its receipt if the ledger's key is pinned."""
        if self._key is not None:
            self._key.check(sent, result)
        return result

    # Display names

    async def set_names(
        self, principal: str, name: str | None, *, aliases: Sequence[str] = (), after_erasure: bool = False
    ) -> None:
        """Replace a principal's display name and aliases. After an erasure that needs `after_erasure`.

        await ledger.set_names("user:u17", "Ann Lee", aliases=["ann@example.com"])
        """
        if isinstance(aliases, str):
            raise Invalid("expected a list of texts, got one text", field="aliases")
        body = SetNames([NewNames(principal, name, tuple(aliases))], after_erasure)
        if (await self.request("POST", "names", NamesChanged, body=body, repeatable=True)).erased:
            raise Conflict("this principal's names were erased; to set new ones, pass after_erasure")

    async def names(self) -> AsyncGenerator[DisplayNames, None]:
        """Iterate over the display names and aliases, in order of their principals."""
        async for page in self.pages("names", NameList):
            for names in page.names:
                yield names

    async def look_up(self, text: str, sought: Sought = "principal") -> list[NameMatch]:
        """List up to ten ids that a name, an alias or a resource's path may mean. An id has none."""
        body = Lookup([Term(text, sought)])
        answer = await self.request("POST", "names/lookup", LookupAnswer, body=body, repeatable=True)
        return answer.matches[0]

    async def erase(self, principal: str) -> Erasure:
        """Erase a principal's display name and aliases for good."""
        return await self.request(
            "POST", "names/erasures", Erasure, body=NewErasure(principal), repeatable=True
        )

    # Who may do what

    async def check(
        self,
        principal: str,
        action: str,
        resource: str,
        *,
        kind: str | None = None,
        at: At = None,
        known_at: int | None = None,
    ) -> bool:
        """Tell whether a principal may do this to this resource. An unknown resource is not allowed.

        For the action `create`, `kind` is that of the child.

            could_read = await ledger.check("user:bo", "read", "plan", at="2024-03-01T00:00:00Z")
        """
        query = {"principal": principal, "action": action, "resource": resource, "kind": kind, "at": at}
        return (await self.request("GET", "check", Decision, query | {"known_at": known_at})).allowed

    async def explain(
        self,
        principal: str,
        action: str,
        resource: str,
        *,
        kind: str | None = None,
        at: At = None,
        known_at: int | None = None,
    ) -> Decision:
        """Make a check, and return the decision with the steps that led to it."""
        query = {"principal": principal, "action": action, "resource": resource, "kind": kind, "at": at}
        return await self.request("GET", "check", Decision, query | {"known_at": known_at, "explain": True})

    async def checks(
        self, checks: Iterable[Check | tuple[str, str, str]], *, at: At = None, known_at: int | None = None
    ) -> list[bool]:
        """Answer up to 10,000 checks, all at one position.

        reads, writes = await ledger.checks([("user:bo", "read", "plan"), ("user:bo", "write", "plan")])
        """
        body = {"checks": [each if isinstance(each, Check) else Check(*each) for each in checks]}
        query = {"at": at, "known_at": known_at}
        answer = await self.request("POST", "checks", Decisions, query, body, repeatable=True)
        return [result.allowed for result in answer.results]

    async def acl(self, resource: str, *, at: At = None, known_at: int | None = None) -> Acl:
        """Fetch a resource and its rows, or raise `NotFound`."""
        return await self.request("GET", "acl", Acl, {"resource": resource, "at": at, "known_at": known_at})

    async def who(
        self,
        action: str,
        resource: str,
        *,
        kind: str | None = None,
        at: At = None,
        known_at: int | None = None,
    ) -> AsyncGenerator[str, None]:
        """Iterate over the known users who may do this. `open_to` says whether strangers may too.

        readers = [user async for user in ledger.who("read", "plan")]
        """
        query = {"action": action, "resource": resource, "kind": kind, "at": at, "known_at": known_at}
        async for page in self.pages("who", Who, query):
            for user in page.users:
                yield user

    async def open_to(
        self,
        action: str,
        resource: str,
        *,
        kind: str | None = None,
        at: At = None,
        known_at: int | None = None,
    ) -> OpenTo | None:
        """Tell whether this is open to `everyone`, to any `authenticated` user, or to neither (None)."""
        query = {"action": action, "resource": resource, "kind": kind, "at": at, "known_at": known_at}
        return (await self.request("GET", "who", Who, query | {"limit": 1})).open_to

    async def what(
        self,
        principal: str,
        action: str,
        *,
        under: str | None = None,
        kind: str | None = None,
        at: At = None,
        known_at: int | None = None,
    ) -> AsyncGenerator[str, None]:
        """Iterate over the resources to which a principal may do this.

        `under` keeps to one resource and all below it, and `kind` to resources of that kind.
        """
        query = {"principal": principal, "action": action, "under": under, "kind": kind, "at": at}
        async for page in self.pages("what", What, query | {"known_at": known_at}):
            for resource in page.resources:
                yield resource

    # People

    async def members(
        self, group: str, *, effective: bool = False, at: At = None, known_at: int | None = None
    ) -> AsyncGenerator[Membership, None]:
        """Iterate over the members of a group or a role. With `effective`, nested groups' members count too.

        admins = [each.member async for each in ledger.members("role:admin")]
        """
        query = {"group": group, "effective": effective, "at": at, "known_at": known_at}
        async for page in self.pages("members", Memberships, query):
            for membership in page.memberships:
                yield membership

    async def groups(
        self, member: str, *, effective: bool = False, at: At = None, known_at: int | None = None
    ) -> AsyncGenerator[Membership, None]:
        """Iterate over a member's groups and roles. With `effective`, those that hold these count too."""
        query = {"member": member, "effective": effective, "at": at, "known_at": known_at}
        async for page in self.pages("groups", Memberships, query):
            for membership in page.memberships:
                yield membership

    async def owned(
        self, owner: str, *, at: At = None, known_at: int | None = None
    ) -> AsyncGenerator[OwnedResource, None]:
        """Iterate over the resources and groups that have this owner."""
        async for page in self.pages(
            "owned", OwnedResources, {"owner": owner, "at": at, "known_at": known_at}
        ):
            for resource in page.owned:
                yield resource

    async def leavers(
        self, people: Iterable[Leaver], *, timezone: str = "UTC", at: At = None, known_at: int | None = None
    ) -> AsyncGenerator[LeaverFinding, None]:
        """Iterate over what each person holds, and held and did after their last day.

        found = [each async for each in ledger.leavers([Leaver(("ann@example.com",), "2026-05-31")])]
        """
        body = LeaverList(list(people), timezone)
        query: dict[str, object] = {"at": at, "known_at": known_at, "limit": PAGE_ITEMS}
        while True:
            page = await self.request("POST", "report/leavers", LeaverFindings, query, body, repeatable=True)
            for finding in page.findings:
                yield finding
            if page.next is None:
                return
            query["cursor"] = page.next

    # History

    async def events(
        self,
        *,
        after: int | None = None,
        before: int | None = None,
        order: Literal["asc", "desc"] = "asc",
        resource: str | None = None,
        subtree: str | None = None,
        principal: str | None = None,
        actor: str | None = None,
        type: str | None = None,
        outcome: Outcome | None = None,
        since: When = None,
        until: When = None,
        late: bool | None = None,
        edits: bool | None = None,
        event_id: str | None = None,
        client: str | None = None,
        context: str | None = None,
        restate: bool = False,
        known_at: int | None = None,
        consistency: Consistency = None,
        limit: int | None = PAGE_ITEMS,
    ) -> AsyncGenerator[Item, None]:
        """Iterate over the entries that pass every filter, with what each changed.

        `after` and `before` are positions, and are themselves left out. `resource` finds the entries that
        name it or changed it from above, and `subtree` does the same for it and all that lay below it then.
        `principal` finds those that name it other than as the `actor`. `since` and `until` bound
        the time at which the event happened, and are themselves included. `late` finds the late ones, and
        `edits=False` leaves out `resource.updated`. `event_id` is the event's own id, `client` the name
        or the id of the token that sent it, and `context` a key, a value or KEY=VALUE in its context.

        With `restate`, an entry that is judged otherwise in order of time has `restated`. `known_at` ends
        the list at that position. `limit` is the size of a page, and does not end the list.

            async for item in ledger.events(resource="plan", outcome="refused", order="desc"):
                print(item.position, item.actor)
        """
        query = {
            "after": after,
            "before": before,
            "order": order,
            "resource": resource,
            "subtree": subtree,
            "principal": principal,
            "actor": actor,
            "type": type,
            "outcome": outcome,
            "since": since,
            "until": until,
            "late": late,
            "edits": edits,
            "event_id": event_id,
            "client": client,
            "context": context,
            "restate": restate or None,
            "known_at": known_at,
            "consistency": consistency,
            "limit": limit,
        }
        async for page in self.pages("events", Events, query):
            if page.pending:
                raise Unavailable("the verdicts in order of time are still being worked out", field="restate")
            for item in page.events:
                yield item

    async def event(self, position: int, *, restate: bool = False, known_at: int | None = None) -> Item:
        """Fetch the entry at this position. `restate` and `known_at` are as for `events`."""
        query = {"restate": restate or None, "known_at": known_at}
        return await self.request("GET", f"events/{position:d}", Item, query)

    async def stream(
        self,
        *,
        after: int | None = None,
        resource: str | None = None,
        subtree: str | None = None,
        principal: str | None = None,
        actor: str | None = None,
        type: str | None = None,
        outcome: Outcome | None = None,
        since: When = None,
        until: When = None,
        late: bool | None = None,
        edits: bool | None = None,
        event_id: str | None = None,
        client: str | None = None,
        context: str | None = None,
        consistency: Consistency = None,
    ) -> AsyncGenerator[Item, None]:
        """Iterate without end over the entries as they are logged, with the filters of `events`.

        It begins after the position `after`, which by default is the last. Once it has begun it outlasts
        any outage, and goes on where it broke off.
        """
        if after is None:
            after = (await self.info()).size - 1
        filters = {
            "resource": resource,
            "subtree": subtree,
            "principal": principal,
            "actor": actor,
            "type": type,
            "outcome": outcome,
            "since": since,
            "until": until,
            "late": late,
            "edits": edits,
            "event_id": event_id,
            "client": client,
            "context": context,
            "consistency": consistency,
        }
        delays = backoff_delays()
        has_begun = False
        while True:
            lines = self._transport.lines(self._path("events/stream"), {"after": after, **filters})
            try:
                async with aclosing(lines):
                    async for line in lines:
                        has_begun = True
                        if line.startswith(b"data:"):
                            item = decode(line.removeprefix(b"data:"), Item)
                            after = item.position
                            delays = backoff_delays()
                            yield item
            except (Overloaded, Unavailable):
                if not has_begun:
                    raise
            await asyncio.sleep(next(delays))

    async def activity(
        self, step: TimeStep = "day", *, since: When = None, until: When = None, known_at: int | None = None
    ) -> list[Bucket]:
        """Count the events of each outcome in each step of time, in UTC. A step with none is left out."""
        query = {"step": step, "since": since, "until": until, "known_at": known_at}
        return (await self.request("GET", "activity", Activity, query)).buckets

    # Audit

    async def spans(
        self,
        principal: str,
        action: str,
        resource: str,
        *,
        kind: str | None = None,
        known_at: int | None = None,
    ) -> AsyncGenerator[Span, None]:
        """Iterate over the periods in which `check` allowed this."""
        query = {"principal": principal, "action": action, "resource": resource, "kind": kind}
        async for page in self.pages("spans", Spans, query | {"known_at": known_at}):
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
        known_at: int | None = None,
    ) -> AsyncGenerator[Diff, None]:
        """Iterate, page by page, over the access gained and lost between two points.

        `to` is by default the present.

            lost = [access async for page in ledger.diff("read", 120, 180) for access in page.lost]
        """
        query = {"action": action, "from": from_, "to": to, "under": under, "principal": principal}
        return self.pages("diff", Diff, query | {"known_at": known_at})

    async def preview(
        self,
        events: Iterable[EventLike],
        action: str,
        *,
        atomic: bool = False,
        under: str | None = None,
        principal: str | None = None,
    ) -> Preview:
        """Return the results and the whole diff that these events would cause. Nothing is logged."""
        body = {"events": list(events), "action": action}
        query = {"atomic": atomic, "under": under, "principal": principal, "limit": PAGE_ITEMS}
        preview = await self.request("POST", "preview", Preview, query, body, repeatable=True)
        diff = preview.diff
        while diff.next is not None:
            query["cursor"] = diff.next
            more = (await self.request("POST", "preview", Preview, query, body, repeatable=True)).diff
            add_page(diff, more)
        return preview

    async def holdings(
        self,
        *,
        under: str | None = None,
        at: At = None,
        known_at: int | None = None,
        action: str | None = None,
        principal: str | None = None,
    ) -> AsyncGenerator[Holding, None]:
        """Iterate over who has which actions on what, and by which route."""
        query = {"under": under, "at": at, "known_at": known_at, "action": action, "principal": principal}
        async for page in self.pages("report/holdings", Holdings, query):
            for holding in page.holdings:
                yield holding

    async def public(
        self,
        *,
        under: str | None = None,
        at: At = None,
        known_at: int | None = None,
        action: str | None = None,
    ) -> AsyncGenerator[PublicResource, None]:
        """Iterate over the resources that are open to everyone, or to every user."""
        query = {"under": under, "at": at, "known_at": known_at, "action": action}
        async for page in self.pages("report/public", PublicResources, query):
            for resource in page.public:
                yield resource

    async def unmanaged(
        self, *, under: str | None = None, at: At = None, known_at: int | None = None
    ) -> AsyncGenerator[UnmanagedResource, None]:
        """Iterate over the resources that only the admins can manage."""
        query = {"under": under, "at": at, "known_at": known_at}
        async for page in self.pages("report/unmanaged", UnmanagedResources, query):
            for resource in page.unmanaged:
                yield resource

    async def violations(
        self, *, under: str | None = None, at: At = None, known_at: int | None = None, since: When = None
    ) -> AsyncGenerator[Item, None]:
        """Iterate over the flagged and the refused events."""
        query = {"under": under, "at": at, "known_at": known_at, "since": since}
        async for page in self.pages("report/violations", Events, query):
            for item in page.events:
                yield item

    async def alerts(
        self, rules: Mapping[str, AlertRule] | None = None, *, after: int = 0, through: int | None = None
    ) -> AsyncGenerator[Alert, None]:
        """Iterate over the alerts of the entries past `after`, by these rules or by the built-in ones.

        found = [alert async for alert in ledger.alerts({"hr": AlertRule("access", under="hr")})]
        """
        body = AlertRules(None if rules is None else dict(rules))
        while True:
            query = {"after": after, "through": through}
            page = await self.request("POST", "alerts", Alerts, query, body, repeatable=True)
            for alert in page.alerts:
                yield alert
            if not page.more:
                return
            after = page.position

    # The log, and what follows it

    async def checkpoint(self, *, witnessed: bool = False) -> str:
        """Fetch the signed checkpoint as a C2SP note, without verifying it.

        With `witnessed`, it is the last one that a witness has cosigned.
        """
        return (await self.request("GET", "log/checkpoint", bytes, {"witnessed": witnessed})).decode()

    async def proof(self, position: int, *, witnessed: bool = False) -> str:
        """Fetch a C2SP tlog-proof of the entry at this position, without verifying it."""
        query = {"position": position, "witnessed": witnessed}
        return (await self.request("GET", "proof", bytes, query)).decode()

    async def evidence(
        self,
        subject: str,
        parameters: Mapping[str, object] | None = None,
        *,
        known_at: int | None = None,
        names: bool = False,
        witnessed: bool = False,
    ) -> bytes:
        """Fetch a signed evidence file, which `acl-ledger verify` checks. It is not verified here.

        `parameters` are those of the subject's own route. `names` adds display names, out of an erasure's
        reach.

            data = await ledger.evidence("who", {"action": "read", "resource": "plan", "at": then})
        """
        options = {"subject": subject, "known_at": known_at, "names": names, "witnessed": witnessed}
        return await self.request("GET", "evidence", bytes, {**options, **(parameters or {})})

    async def witnesses(self) -> list[WitnessInfo]:
        """Report how far each witness has cosigned the ledger."""
        return (await self.request("GET", "witnesses", WitnessInfos)).witnesses

    async def projections(self) -> list[ProjectionStatus]:
        """Report how far each projection has got, and why it has stopped if it has."""
        return (await self.request("GET", "projections", Projections)).projections

    async def rebuild(self, projection: str | None = None) -> list[ProjectionStatus]:
        """Begin to rebuild one projection, or all. It is done when `projections()` shows no `rebuild`."""
        query = {"projection": projection}
        return (await self.request("POST", "projections/rebuild", Projections, query)).projections


def _pin(vkey: str) -> "PinnedKey":
    try:
        from ledger.client.receipts import PinnedKey
    except ModuleNotFoundError as error:  # The light client has `cryptography` only as an extra.
        cause = f"checking receipts needs {error.name}; install acl-ledger-client[receipts]"
        raise Invalid(cause, field="vkey") from None
    return PinnedKey(vkey)


def _with_id(given: EventLike, root: str = "") -> Event:
    event: Event = given if isinstance(given, BaseEvent) else convert(given, Event, root)  # type: ignore[arg-type]
    return replace(event, id=str(uuid.uuid4())) if event.id is None else event
