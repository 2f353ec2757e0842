"""The leavers report. It follows what happened, in order of time."""

import asyncio
import time
from datetime import UTC, date, datetime, timedelta
from functools import partial
from itertools import islice

from msgspec.structs import asdict, replace

from ledger.exporting.leavers import MAX_COUNTED_ACTS, MAX_COUNTED_RESOURCES
from ledger.exporting.sentences import sentence
from ledger.exporting.times import happened_at
from ledger.model.errors import Invalid, Unavailable
from ledger.model.events import Position
from ledger.model.names import check_name, quoted
from ledger.model.points import DATE, parse_point, parse_time
from ledger.model.zones import parse_zone
from ledger.service.leavers.access import OwnAccess, overstays, turns_since
from ledger.service.leavers.matching import Roster
from ledger.service.queries import browse, history
from ledger.service.queries.engine.chunked_reader import ChunkedReader, in_chunks
from ledger.service.queries.engine.context import QueryContext
from ledger.service.queries.engine.paging import Pager
from ledger.service.queries.engine.report import actions_to_report
from ledger.service.queries.people import groups_of
from ledger.service.restating.viewpoint import Viewpoint
from ledger.store import clock
from ledger.turns import in_turns
from ledger.wire.history import Item
from ledger.wire.leavers import Act, Leaver, LeaverFinding, LeaverFindings, LeaverList

PAGE_SECONDS = 5.0  # After this long a page is sent as it is.
MAX_LISTED = 5


async def leavers(
    context: QueryContext,
    listed: LeaverList,
    *,
    at: str | None = None,
    limit: int = 100,
    cursor: str | None = None,
) -> LeaverFindings:
    """Report on the next people of a list."""
    context.visibility.require_everything()
    times = await times_of_leaving(listed)
    pager = Pager(Position, cursor, limit, "leavers", context.ledger.name, listed)
    viewpoint = await (viewpoint_of_report(context, at) if pager.pin is None else context.pinned(pager.pin))
    if viewpoint.time is None:
        raise Invalid("is not the `next` of an earlier page", field="cursor")
    reader = ChunkedReader(context.knowing(viewpoint.known_at), viewpoint)
    rest = slice(pager.after or 0, (pager.after or 0) + limit + 1)
    answer = LeaverFindings([], viewpoint.time, None)
    deadline = time.monotonic() + PAGE_SECONDS
    for index, finding in enumerate(await identify(context, listed.people[rest], times[rest]), rest.start):
        if len(answer.findings) == limit or (answer.findings and time.monotonic() > deadline):
            answer.next = pager.cursor(viewpoint.pin, index)
            break
        if finding.user is not None and finding.left_at > viewpoint.time:
            finding.status = "not_left"
        elif finding.user is not None:
            await _examine(reader, finding, finding.user, viewpoint.time)
        answer.findings.append(finding)
    return viewpoint.mark(answer)


async def times_of_leaving(listed: LeaverList) -> list[datetime]:
    """Validate a list, and find the moment from which each person should have had no access."""
    zone = parse_zone(listed.timezone, "timezone")
    times: list[datetime] = []
    async for people in in_chunks(listed.people):
        for leaver in people:
            field = f"people[{len(times)}]"
            for name in leaver.names:
                check_name(f"{field}.names", name)
            if not DATE.fullmatch(leaver.last_day):
                times.append(parse_time(f"{field}.last_day", leaver.last_day))
                continue
            try:
                day = min(date.fromisoformat(leaver.last_day), date(9999, 1, 1))  # It stands for "never".
                times.append(datetime.combine(day + timedelta(1), datetime.min.time(), zone).astimezone(UTC))
            except (ValueError, OverflowError):
                raise Invalid(f"{quoted(leaver.last_day)} is not a date", field=f"{field}.last_day") from None
    return times


async def viewpoint_of_report(context: QueryContext, at: str | None) -> Viewpoint:
    """Find the time to report on. A position, or `known_at` alone, means when that entry was logged."""
    point = None if at is None else parse_point("at", at)
    if isinstance(point, int):
        context = context.knowing((await context.viewpoint(point)).position)
    await context.end_due()
    last = context.last_known()
    now = logged_at = (await browse.entries(context, [last]))[last].recorded_at
    if context.known_at is None or isinstance(point, datetime):
        now = max(logged_at, clock.now())
    return await context.viewpoint(min(point, now) if isinstance(point, datetime) else now)


async def identify(context: QueryContext, people: list[Leaver], times: list[datetime]) -> list[LeaverFinding]:
    """Begin each person's finding with the user who is meant."""
    roster = await Roster.load(context)
    if context.service.directories.of(context.ledger).missing:
        raise Unavailable("some display names cannot be read, so a name might be matched to the wrong person")
    findings = []
    for leaver, left_at in zip(people, times, strict=True):
        findings.append(await in_turns(partial(_identified, roster, leaver, left_at)))
        await asyncio.sleep(0)
    return findings


def _identified(roster: Roster, leaver: Leaver, left_at: datetime) -> LeaverFinding:
    identity = roster.identify(leaver.names)
    return LeaverFinding(
        leaver=leaver,
        left_at=left_at,
        status="ambiguous" if identity.is_ambiguous else "unmatched",
        user=identity.user,
        name=identity.user and roster.name_of(identity.user),
        candidates=identity.candidates,
        remarks=[] if identity.remark is None else [identity.remark],
    )


async def _examine(reader: ChunkedReader, finding: LeaverFinding, user: str, now: datetime) -> None:
    """Fill in what a user holds, held and did."""
    context = reader.context
    access = OwnAccess(context.ledger.rules, actions_to_report(reader, None), user)
    resources = await reader.ask(lambda view: list(islice(access.resources(view), MAX_COUNTED_RESOURCES)))
    finding.resources = resources[:MAX_LISTED]
    finding.resource_count = len(resources)
    finding.is_admin = await reader.ask(access.is_admin)
    finding.groups = await reader.ask(lambda view: sorted(groups_of(view, user)))
    has_access = finding.is_admin or bool(resources)

    turns = await turns_since(context, access, finding.left_at)
    periods = finding.overstays = overstays(turns, finding.left_at, now)
    if periods and periods[-1].ended_at is None and not has_access:
        periods[-1] = replace(periods[-1], ended_at=now)
        finding.remarks.append("The access had expired, by an entry that is not taken into account.")
    lengths = ((each.ended_at or now) - each.began_at for each in periods)
    finding.overstay_seconds = int(sum(lengths, timedelta()).total_seconds())

    acts = await _events(context, history.Filters(actor=user, since=finding.left_at, until=now))
    mode = context.ledger.settings.mode
    found = [Act(each.position, happened_at(each, mode), sentence(each)) for each in acts]
    finding.acts = sorted(found, key=lambda act: (act.occurred_at, act.position), reverse=True)[:MAX_LISTED]
    finding.act_count = len(acts)
    finding.status = "has_access" if has_access else "acted" if acts else "had_access" if periods else "clear"

    on_leaving = await context.viewpoint(finding.left_at)
    if on_leaving.position == 0 and not on_leaving.restated:
        finding.remarks.append("The ledger's history begins after the last day, and says nothing of before.")
    if user in context.ledger.state.departures:
        deletions = await _events(context, history.Filters(resource=user, type="resource.deleted", until=now))
        applied = (happened_at(each, mode) for each in deletions if each.outcome != "refused")
        finding.deleted_at = max(applied, default=None)
    if finding.deleted_at is not None and await reader.exists(user):
        finding.remarks.append("The id was used again after its deletion, perhaps by someone else.")


async def _events(context: QueryContext, filters: history.Filters) -> list[Item]:
    """List the last entries that pass the filters, each with its verdict in order of time."""
    fetch = partial(history.events, context, filters, descending=True, limit=MAX_COUNTED_ACTS, restate=True)
    page = await fetch()
    items = page.events
    while page.next is not None and len(items) < MAX_COUNTED_ACTS:
        page = await fetch(cursor=page.next)
        items += page.events
    del items[MAX_COUNTED_ACTS:]
    return [replace(each, **asdict(each.restated)) if each.restated else each for each in items]
