"""Logging the ends of temporary access when no event brings them along.

An end is made under the ledger's lock from the state of that moment, so only one node logs it.
"""

import asyncio
from datetime import timedelta

from ledger.model.errors import Unavailable
from ledger.model.verdicts import APPLIED
from ledger.service.access.tokens import OPERATOR
from ledger.service.batch import Submission
from ledger.service.live_ledger import LiveLedger
from ledger.service.service import Service
from ledger.store import clock

# While a `record` ledger is being fed, its events bring the ends along in order. This is how long a feed
# has to pause before the clock takes over.
LULL = timedelta(seconds=3)

_NO_EVENTS = Submission((), lambda state, event: APPLIED, OPERATOR.name)


async def end_due(service: Service, ledger: LiveLedger) -> None:
    """Return once the log has every end that was due at the call. Raises `Unavailable` if it cannot."""
    asked_at = clock.now()
    while ledger.state.deadlines.first_due(min(asked_at, clock.now())) is not None:
        try:
            await service.append(OPERATOR, ledger, _NO_EVENTS)
        except Unavailable as error:
            raise Unavailable(
                f"ledger {ledger.name}: access has expired, and its end cannot be logged: {error}"
            ) from error


async def end_unasked(service: Service) -> None:
    """Log the ends that are due in any ledger. Call it several times a second."""
    attempts = [end_due(service, ledger) for ledger in service.ledgers(_has_deadlines) if _is_due(ledger)]
    for failure in await asyncio.gather(*attempts, return_exceptions=True):
        if failure is not None:
            raise failure


def _has_deadlines(ledger: LiveLedger) -> bool:
    return bool(ledger.state.deadlines.ends)


def _is_due(ledger: LiveLedger) -> bool:
    now = clock.now()
    if not ledger.is_sound or ledger.state.deadlines.first_due(now) is None:
        return False
    return ledger.settings.mode != "record" or now - ledger.state.head.recorded_at >= LULL
