"""What verifying a live ledger finds."""

from datetime import datetime
from typing import Literal

from msgspec import Struct

TAMPERED = "urn:acl-ledger:tampered"  # The `type` of a problem document that reports damage.

Subject = Literal["log", "ledgers", "projections", "guards"]


class Fault(Struct, omit_defaults=True):
    """One kind of damage that a verification found.

    `position` is the first bad entry, where the fault has one.
    """

    subject: Subject
    detail: str
    position: int | None = None


class Verification(Struct):
    """The result of verifying a ledger.

    The ledger passed if there are no `faults`. `checkpoint` is the last signed note that held.
    """

    ledger: str
    vkey: str
    checkpoint: str | None
    faults: list[Fault]
    warnings: list[str]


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
    """

    ledger: str
    size: int
    verified_size: int
    verified_at: datetime | None
    round_completed_at: datetime | None
    halted: str | None


class Integrity(Struct):
    """What a node's background verification has found.

    A broken guard has been changed since its installation. A missing one could not be installed.
    """

    ledgers: list[LedgerIntegrity]
    broken_guards: list[str]
    missing_guards: list[str]
