"""A feed that is always out of order, and the audit of the corrections that it brings about."""

from datetime import timedelta

from ledger.model.entries import decode_entry
from ledger.model.events import LedgerRestated
from projections.engine.replay import replay
from tests.support.api import created, granted, revoked
from tests.support.feeds import START

FEED = "feed"


def creation():
    return created("ann", "doc", occurred_at=START.isoformat())


def overtaken_pair(turn):
    """Two events about one user, the later one first. In order of time, the user of an odd turn may read."""
    user = f"user:{turn}"
    grant = granted("ann", "doc", user, "read", id=f"grant {user}")
    revoke = revoked("ann", "doc", user, id=f"revoke {user}")
    earlier, later = (revoke, grant) if turn % 2 else (grant, revoke)
    when = START + timedelta(minutes=turn + 1)
    return [
        later | {"occurred_at": (when + timedelta(seconds=1)).isoformat()},
        earlier | {"occurred_at": when.isoformat()},
    ]


def corrections_in(stored):
    """The last entry of each correction."""
    entries = map(decode_entry, stored)
    return [each for each in entries if type(each.event) is LedgerRestated and not each.event.continued]


def faults_in(stored, turns):
    """Yield what is wrong with a settled log: a correction that was lost, or one that was logged twice."""
    readers = set(replay(map(decode_entry, stored)).rows("doc"))
    if wrong := readers ^ {f"user:{turn}" for turn in range(1, turns, 2)}:
        yield f"{FEED}: the present is not that of the events in order, for {sorted(wrong)}"
    late = [entry.position for entry in map(decode_entry, stored) if entry.late]
    corrected_to = 0
    for correction in corrections_in(stored):
        if not any(corrected_to < position <= correction.event.known_at for position in late):
            yield f"{FEED}: the correction at {correction.position} accounts for no new late entry"
        corrected_to = max(corrected_to, correction.event.known_at)
