"""The leavers report as evidence. A mirror has no display names, so the question is about ids."""

from collections.abc import AsyncIterator
from datetime import datetime
from functools import partial

import msgspec

from ledger.exporting.times import happened_at
from ledger.model.decoding import decode
from ledger.model.errors import Invalid
from ledger.model.events import Time, type_of
from ledger.model.facts import View
from ledger.model.names import ADMIN_ROLE, is_user
from ledger.service.evidence.answer import CitingAnswer, cited_by, in_words
from ledger.service.evidence.periods import time_in
from ledger.service.evidence.replayed import ReplayedContext
from ledger.service.leavers.access import OwnAccess, overstays, turns_since
from ledger.service.queries import history
from ledger.service.queries.engine.chunked_reader import ChunkedReader, in_chunks
from ledger.service.queries.engine.context import QueryContext
from ledger.service.queries.engine.report import actions_to_report
from ledger.service.queries.holders import pages
from ledger.wire.evidence import Parameters

# Each user, or in their place what was wrong with a line of the list, and the moment of leaving.
_people = msgspec.json.Decoder(list[tuple[str, Time]])


async def leavers(reader: ChunkedReader, asked: Parameters) -> CitingAnswer:
    if (now := reader.at.time) is None:
        raise Invalid("must be a time", field="at")
    context = reader.context
    columns = ("user", "left_at", "finding", "from", "until", "detail")
    answer = CitingAnswer("What leavers held and did after their last day", columns)
    actions = actions_to_report(reader, None)
    people = decode(asked["people"].encode(), _people, "people")
    accesses = {user: OwnAccess(context.ledger.rules, actions, user) for user, _ in people if is_user(user)}
    replay = _Replay(context, list(accesses.values())) if isinstance(context, ReplayedContext) else None
    counts = dict.fromkeys(("still had access", "had access after leaving", "acted", "not checked"), 0)
    for user, left_at in people:
        add = partial(answer.add, user, left_at)
        if not is_user(user) or left_at > now:
            add("not checked", None, None, "had not left yet" if is_user(user) else None)
            counts["not checked"] += 1
            continue
        rows = answer.count
        access = accesses[user]
        if reason := await reader.ask(partial(_reason, access)):
            add("still had access", None, None, reason[0], cites=reason[1])
            counts["still had access"] += 1
        if replay is None:
            turns = await turns_since(context, access, left_at)
            acts = [each async for each in _acts(context, user, left_at, now)]
        else:
            turns = replay.turns[user]
            acts = [each for each in replay.acts[user] if left_at <= each[0] <= now]
        periods = overstays(turns, left_at, now)
        for each in periods:
            ends = filter(None, (each.opened, each.closed))
            add("had access after leaving", each.began_at, each.ended_at, None, cites=ends)
        async for some in in_chunks(sorted(acts)):
            for time, position, type in some:
                add("acted", time, None, type, cites=[position])
        counts["had access after leaving"] += bool(periods)
        counts["acted"] += bool(acts)
        if answer.count == rows:
            add("clear", None, None, None)
    answer.summary += (f"{what.capitalize()}: {count:,}." for what, count in counts.items())
    answer.summary.insert(0, f"People on the list: {len(people):,}.")
    answer.summary.append("What any signed-in stranger could do is not counted.")
    answer.summary.append("Which user each line of the list means rests on the signer's word.")
    return answer


def _reason(access: OwnAccess, view: View) -> tuple[str, list[int]] | None:
    """Explain one thing that a user holds, which is enough to show that there is any."""
    if access.is_admin(view):
        return "is an admin", [view.groups(access.user)[ADMIN_ROLE]]
    if (resource := next(access.resources(view), None)) is None:
        return None
    action = next(access.actions_on(access.rules.checker(view), resource))
    _, steps = access.rules.explain(view, access.user, action, resource)
    return f"for one, {action} on {resource}: {in_words(steps)}", cited_by(steps)


class _Replay:
    """Every user's turns and acts, from one pass over a mirror for each."""

    def __init__(self, context: ReplayedContext, accesses: list[OwnAccess]) -> None:
        self.turns: dict[str, list[tuple[int, datetime]]] = {each.user: [] for each in accesses}
        self.acts: dict[str, list[tuple[datetime, int, str]]] = {each.user: [] for each in accesses}
        for entry, _, view in context.as_happened():
            for access in accesses:
                if access.exists(view) != len(self.turns[access.user]) % 2:
                    self.turns[access.user].append((entry.position, time_in(context, entry)))
        for entry, _, _ in context.as_logged():
            if (acts := self.acts.get(entry.event.actor)) is not None:
                acts.append((time_in(context, entry), entry.position, type_of(entry.event)))


async def _acts(
    context: QueryContext, user: str, since: datetime, until: datetime
) -> AsyncIterator[tuple[datetime, int, str]]:
    filters = history.Filters(actor=user, since=since, until=until)
    async for page in pages(context, partial(history.events, context, filters)):
        for item in page.events:
            yield happened_at(item, context.ledger.settings.mode), item.position, item.type
