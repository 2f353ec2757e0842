"""Carrying out a review's revokes, as ordinary events.

A decision gives no power. The token must be one that could have submitted the events itself, and the rules
judge their actor as they do any other.
"""

from collections.abc import Iterator
from typing import Any

from ledger.model import names
from ledger.model.errors import Conflict, Invalid
from ledger.model.events import Event, MemberRemoved, OwnerChanged, PermissionRevoked
from ledger.model.facts import View
from ledger.model.names import SYSTEM, quoted
from ledger.model.state import State
from ledger.model.verdicts import Verdict
from ledger.service.batch import Submission
from ledger.service.queries.engine.context import QueryContext
from ledger.service.reviews.grants import Grant, grant_in
from ledger.service.reviews.reach import Ranked
from ledger.service.reviews.reading import LoadedReview, presence, summary
from ledger.service.service import MAX_BATCH_EVENTS
from ledger.wire.ledgers import result_of
from ledger.wire.reviews import ItemFilter, NewRevocations, Revocation, Revocations


async def carry_out(context: QueryContext, number: int, new: NewRevocations) -> Revocations:
    """Take away the revoked items that still stand as they were reviewed."""
    caller, ledger = context.caller, context.ledger
    caller.require("review")
    caller.require("submit")
    review = await LoadedReview.load(context, number)
    if ledger.state.is_recording:
        raise Conflict(
            "it is in record mode, so a revoke is made in the source system, and is outstanding until then",
            field="ledger",
        )
    actor = new.actor or caller.user or caller.person or SYSTEM
    names.check_actor("actor", actor)
    if new.new_owner is not None:
        names.check_owner("new_owner", new.new_owner)
    # The reviewer's note stays out of it, since whoever loses access may read the event.
    common = {"actor": actor, "context": {"review": str(number)}}
    answers = []
    planned: list[tuple[Revocation, Grant, Event]] = []
    outstanding = [item for _, item in await review.matching(ItemFilter("outstanding"))]
    for item in outstanding if new.items is None else _still_standing(review, new.items):
        key = item.grant.key
        answers.append(Revocation(item.id, key.kind, key.resource, key.principal))
        if presence(item.grant, grant_in(ledger.state, key)) != "same":
            answers[-1].skipped = "it has changed since the review's position"
        elif key.kind == "ownership" and new.new_owner in (None, key.principal):
            answers[-1].skipped = "it needs a new owner"
        elif len(planned) == MAX_BATCH_EVENTS:
            answers[-1].skipped = f"one request carries out at most {MAX_BATCH_EVENTS:,}"
        else:
            planned.append((answers[-1], item.grant, _event(ledger.state, item.grant, new.new_owner, common)))
    if planned:
        await _submit(context, planned)
    return Revocations(answers, await summary(context, review.record))


def _still_standing(review: LoadedReview, ids: tuple[str, ...]) -> Iterator[Ranked]:
    for item in review.listing.named(ids):
        made = review.record.decisions.get(item.grant.key)
        if made is None or made.decision != "revoke":
            raise Invalid(f"nobody has decided to revoke {item.id}", field="items")
        if grant_in(review.context.ledger.state, item.grant.key) is not None:
            yield item


def _event(view: View, grant: Grant, new_owner: str | None, common: dict[str, Any]) -> Event:
    key = grant.key
    if key.kind == "membership":
        return MemberRemoved(group=key.resource, member=key.principal, **common)
    if key.kind == "ownership":
        assert new_owner is not None
        return OwnerChanged(resource=key.resource, owner=new_owner, **common)
    return PermissionRevoked(
        resource=key.resource, principal=key.principal, rights=_rights_to_take(view, grant), **common
    )


def _rights_to_take(view: View, grant: Grant) -> tuple[str, ...] | None:
    """None for the whole row. Of one that also denies, only what it allows goes."""
    row = view.rows(grant.key.resource).get(grant.key.principal)
    if row is None or not (row.deny or any(layer.deny for layer in row.layers)):
        return None
    return row.allow


async def _submit(context: QueryContext, planned: list[tuple[Revocation, Grant, Event]]) -> None:
    caller, ledger, service = context.caller, context.ledger, context.service
    # Whoever revokes their own power needs it until the end.
    planned.sort(key=lambda each: each[1].key.principal == each[2].actor)
    events = [event for _, _, event in planned]
    reviewed = {id(event): grant for _, grant, event in planned}
    by_the_rules = service.prepare(caller, ledger, events, numbered=False)

    def judge(state: State, event: Event) -> Verdict:
        grant = reviewed[id(event)]
        is_stale = isinstance(event, PermissionRevoked) and event.rights != _rights_to_take(state, grant)
        if is_stale or grant_in(state, grant.key) != grant:
            raise Conflict(f"{quoted(grant.key.resource)} has just changed; nothing was carried out")
        return by_the_rules(state, event)

    submission = Submission(events, judge, caller.name, caller.token_id, bound=caller.user is not None)
    for (answer, _, _), entry in zip(planned, await service.append(caller, ledger, submission), strict=True):
        answer.result = result_of(context.visibility.result(entry))
