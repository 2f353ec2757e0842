"""The subjects that span a period. A node finds them by its projections, and a mirror by brute force."""

from collections.abc import AsyncIterator, Iterator
from datetime import datetime
from functools import partial
from itertools import zip_longest
from typing import NamedTuple

from ledger.exporting.times import happened_at
from ledger.model.entries import Entry, time_in_mode
from ledger.model.events import type_of
from ledger.model.facts import View, is_resource
from ledger.model.points import AFTER_ALL, BEFORE_ALL, parse_time
from ledger.service.evidence.answer import CitingAnswer, cited_by, in_words
from ledger.service.evidence.questions import as_public, check_of, explained, scope_of
from ledger.service.evidence.replayed import ReplayedContext
from ledger.service.queries.diff import diff as ask_diff
from ledger.service.queries.engine.chunked_reader import ChunkedReader
from ledger.service.queries.engine.context import QueryContext
from ledger.service.queries.holders import pages
from ledger.service.queries.spans import spans as ask_spans
from ledger.service.queries.violations import violations as ask_violations
from ledger.wire.audit import Access, Diff, Exposure
from ledger.wire.evidence import Parameters
from ledger.wire.questions import OPENNESS, Check
from projections.builtin.history import Footprint


class _Turn(NamedTuple):
    """The entry at which access opened or closed."""

    position: int
    time: datetime
    actor: str | None
    type: str | None


async def spans(reader: ChunkedReader, asked: Parameters) -> CitingAnswer:
    question = check_of(asked)
    context = reader.context
    if isinstance(context, ReplayedContext):
        turns = list(_replayed_turns(context, question))
    else:
        turns = [
            _Turn(position, cause.effective_at, cause.actor, cause.type)
            async for page in pages(context, partial(ask_spans, context, question))
            for span in page.spans
            for position, cause in ((span.from_, span.opened), (span.to, span.closed))
            if position is not None and cause is not None
        ]
    columns = [f"{end}_{part}" for end in ("opened", "closed") for part in ("at", "by", "how")]
    answer = CitingAnswer(f"When {question.principal} could {question.action} {question.resource}", columns)
    for opened, closed in zip_longest(turns[::2], turns[1::2]):
        ends = filter(None, (opened, closed))
        answer.add(*opened[1:], *(closed[1:] if closed else [None] * 3), cites=(end.position for end in ends))
    if len(turns) % 2:
        answer.summary.append("The last had not ended.")
    return answer.counted("period", "periods")


async def violations(reader: ChunkedReader, asked: Parameters) -> CitingAnswer:
    context = reader.context
    under = asked.get("under")
    since = parse_time("since", asked["since"]) if "since" in asked else None
    columns = ("happened_at", "outcome", "reason", "type", "actor", "about")
    answer = CitingAnswer(f"Flagged and refused events{scope_of(asked)}", columns)
    if isinstance(context, ReplayedContext):
        for entry, time in _replayed_violations(reader, context, under, since or BEFORE_ALL):
            event = entry.event
            about = getattr(event, "resource", None) or getattr(event, "group", None)
            cells = entry.outcome, entry.reason, type_of(event), event.actor, about
            answer.add(time, *cells, cites=[entry.position])
    else:
        fetch = partial(ask_violations, context, under=under, at=reader.at, since=since)
        async for page in pages(context, fetch):
            for item in page.events:
                cells = item.outcome, item.reason, item.type, item.actor, item.resource or item.group
                answer.add(happened_at(item, context.ledger.settings.mode), *cells, cites=[item.position])
    return answer.counted("event", "events")


async def diff(reader: ChunkedReader, asked: Parameters) -> CitingAnswer:
    """Each change is explained at the end at which there was access."""
    action = asked["action"]
    start = ChunkedReader(reader.context, await reader.context.viewpoint(asked["from"], "from"))
    found: list[tuple[Check, str, bool]] = []
    answer = CitingAnswer(
        f"Who gained and lost {action}{scope_of(asked)}", ("resource", "user", "change", "because")
    )
    async for page in _differences(start, reader, asked):
        for is_gain, some in ((True, page.gained), (False, page.lost)):
            found += ((Check(each.user, action, each.resource), each.user, is_gain) for each in some)
        for each in page.public:
            is_gain = OPENNESS[each.after] > OPENNESS[each.before]
            wider = each.after if is_gain else each.before
            assert wider is not None
            found.append((as_public(wider, action, each.resource), wider, is_gain))
        answer.require_room(len(found))
    found.sort(key=lambda each: (each[0].resource, each[1]))
    gains = iter(await explained(reader, [check for check, _, is_gain in found if is_gain]))
    losses = iter(await explained(start, [check for check, _, is_gain in found if not is_gain]))
    for check, user, is_gain in found:
        steps = next(gains if is_gain else losses)
        because = in_words(steps) if user == check.principal else f"it is open to {user}"
        change = ("gained", because) if is_gain else ("lost", f"before: {because}")
        answer.add(check.resource, user, *change, cites=cited_by(steps))
    return answer.counted("change", "changes")


def time_in(context: QueryContext, entry: Entry) -> datetime:
    return time_in_mode(entry, context.ledger.state.is_recording)


def _replayed_turns(context: ReplayedContext, asked: Check) -> Iterator[_Turn]:
    is_open = False
    for entry, _, view in context.as_happened():
        if (
            context.ledger.rules.check(view, asked.principal, asked.action, asked.resource, asked.kind)
            != is_open
        ):
            is_open = not is_open
            yield _Turn(entry.position, time_in(context, entry), entry.event.actor, type_of(entry.event))


def _replayed_violations(
    reader: ChunkedReader, context: ReplayedContext, under: str | None, since: datetime
) -> Iterator[tuple[Entry, datetime]]:
    """At a position they are as they were logged, and otherwise as they are judged in order of time."""
    at = reader.at
    for entry, changes, view in context.as_logged() if at.time is None else context.as_happened():
        time = time_in(context, entry)
        is_due = entry.position <= at.position and since <= time <= (at.time or AFTER_ALL)
        is_violation = is_due and entry.outcome != "applied"
        if is_violation and (under is None or Footprint(entry, changes, view).reaches(under, view)):
            yield entry, time


async def _differences(start: ChunkedReader, stop: ChunkedReader, asked: Parameters) -> AsyncIterator[Diff]:
    context = stop.context
    action, under, principal = asked["action"], asked.get("under"), asked.get("principal")
    if not isinstance(context, ReplayedContext):
        fetch = partial(ask_diff, context, action, start.at, stop.at, under=under, principal=principal)
        async for page in pages(context, fetch):
            yield page
        return
    rules = context.ledger.rules
    views: list[View] = [await end.ask(lambda view: view) for end in (start, stop)]
    was, is_now = map(rules.checker, views)
    for id in {*await start.everything(under), *await stop.everything(under)}:
        if not any(is_resource(view.node(id)) for view in views):
            continue
        page = Diff([], [], [], None, start.position, stop.position)
        before, after = (rules.open_to(view, id, action) for view in views)
        if principal is None and before != after:
            page.public.append(Exposure(id, before, after))
        known = (
            view.users() if before or after else rules.possible_users(view, id, action) for view in views
        )
        for user in set().union(*known) if principal is None else [principal]:
            if (is_allowed := is_now(user, action, id)) != was(user, action, id):
                (page.gained if is_allowed else page.lost).append(Access(user, id))
        yield page
