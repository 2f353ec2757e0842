"""What verifying a live ledger finds."""

from datetime import datetime
from typing import Literal

from msgspec import Struct

TAMPERED = "urn:acl-ledger:tampered"  # The `type` of a problem document that reports damage.

Subject = Literal["log", "ledgers", "projections", "guards"]


class Fault(Struct, omit_defaults=True):
    """One kind of damage that a verification found.

    `position` is the first bad entry, where the fault has one. If a signature shows only that one of several
    entries was changed, it is the first of those, and `stored_hashes` has the leaf hash of each.
    """

    subject: Subject
    detail: str
    position: int | None = None
    stored_hashes: tuple[bytes, ...] = ()


class ComparedBuild(Struct, kw_only=True):
    """A build of a projection whose `size` entries were compared with a replay of the log.

    `differs_at` is the first position at which they differ. `edited` is whether the database has seen it
    written to as no projector writes, even if that has been undone.
    """

    projection: str
    build: int
    size: int
    differs_at: int | None
    edited: bool
    in_replica: bool

    @property
    def is_sound(self) -> bool:
        return self.differs_at is None and not self.edited


class Verification(Struct):
    """The result of verifying a ledger.

    The ledger passed if there are no `faults`. `checkpoint` is the last signed note that held.
    `not_compared` has a phrase for each part of the projections that `compared` does not cover.
    """

    ledger: str
    vkey: str
    checkpoint: str | None
    faults: list[Fault]
    warnings: list[str]
    compared: list[ComparedBuild] = []
    not_compared: list[str] = []


class Progress(Struct):
    """How far a verification has got with one subject."""

    subject: Subject
    done: int
    total: int


class VerificationLine(Struct, omit_defaults=True):
    """One line of a verification's output, in which one field is set.

    The last line has the `result`, or the `error` that cut the work short.
    """

    progress: Progress | None = None
    result: Verification | None = None
    error: str | None = None


class LedgerIntegrity(Struct):
    """How far a node has verified one ledger in the background.

    Since it started, the node has read back and verified the first `verified_size` entries.

    It last did so for any of them at `verified_at`, and for all of them in the round that ended at
    `round_completed_at`. `halted` says why the ledger takes no more events.

    At `compared_at`, the projections matched the first `compared_size` entries. `divergences` has a
    sentence on each one that has been found false, and is not served until it has been rebuilt.
    """

    ledger: str
    size: int
    verified_size: int
    verified_at: datetime | None
    round_completed_at: datetime | None
    halted: str | None
    compared_size: int = 0
    compared_at: datetime | None = None
    divergences: list[str] = []


class Integrity(Struct):
    """What a node's background verification has found.

    A broken guard has been changed since its installation. A missing one could not be installed.
    """

    ledgers: list[LedgerIntegrity]
    broken_guards: list[str]
    missing_guards: list[str]
