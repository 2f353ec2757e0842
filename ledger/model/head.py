"""Where a log ends, and what its beginning fixed."""

from datetime import datetime

from msgspec import Struct

from ledger.model.disorder import IN_ORDER, Disorder
from ledger.model.events import LedgerCreated, RightAdded
from ledger.model.points import BEFORE_ALL


class Head(Struct, frozen=True, gc=False):
    """Where the log ends, and the floors under the next entry's two times."""

    position: int = -1
    recorded_at: datetime = BEFORE_ALL
    changed: int = 0  # The last state-changing entry, and its effective time.
    effective_at: datetime = BEFORE_ALL
    # The rest moves in `record` mode alone.
    latest: datetime = BEFORE_ALL  # The latest time of any event, refused ones included.
    refusals: int = 0
    disorder: Disorder = IN_ORDER
    # In either mode: the last entry that logged an end which was owed, or made one needless.
    deadline_settled: int = 0


class Origin(Struct, frozen=True, gc=False):
    """What position 0 fixed for the life of the ledger, and the rights that it has gained since."""

    settings: LedgerCreated
    created_at: datetime
    sits_in_owner: bool
    added_rights: tuple[tuple[int, RightAdded], ...] = ()  # Each with its position.
