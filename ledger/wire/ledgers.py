"""Ledgers, tokens, and the result of submitting an event."""

from datetime import datetime

from msgspec import UNSET, Struct, UnsetType

from ledger.model.entries import Entry, Outcome, Reason
from ledger.model.events import LoggedScope, Mode, Scope, Time
from ledger.wire.questions import UnknownName


class NewLedger(Struct, omit_defaults=True, forbid_unknown_fields=True):
    """The settings of a ledger to create.

    `rights` maps each right to those it implies, and is for the `standard` rules alone.
    In a `strict` ledger, a token that is bound to a user cannot claim a name that is meant for others.
    """

    name: str
    rules: str = "standard"
    mode: Mode = "enforce"
    rights: dict[str, tuple[str, ...]] | None = None
    strict: bool = False


class ResultWarning(Struct, frozen=True, gc=False):
    """A sign that a request may not have done what was meant.

    `code` is a stable word for programs, `text` a sentence for people. A later release may add codes.
    """

    code: str
    text: str


class LedgerInfo(Struct):
    """A ledger's settings and size.

    `size` is the number of entries, and `vkey` signs the ledger's checkpoints. `first_vkey` is the same
    until the key is rotated.
    """

    name: str
    rules: str
    mode: Mode
    size: int
    vkey: str
    actions: list[str]
    created_at: datetime
    rights: dict[str, tuple[str, ...]] | None = None
    pending: bool = False  # Late entries have yet to be worked into the present.
    # In `record` mode: how many events the ledger and its source disagree about. A user's token is not told.
    refusals: int | None = 0
    strict: bool = False
    warnings: tuple[ResultWarning, ...] | UnsetType = UNSET  # On creation alone, if there are any.
    first_vkey: str | None = None


class NewRight(Struct, omit_defaults=True, forbid_unknown_fields=True):
    """A right for a `standard` ledger. It includes those that it `implies`, and is `implied_by` others."""

    right: str
    implies: tuple[str, ...] = ()
    implied_by: tuple[str, ...] = ()


class Ledgers(Struct):
    ledgers: list[LedgerInfo]


class NewToken(Struct, omit_defaults=True, forbid_unknown_fields=True):
    """A token to issue. With `as_system`, it may submit events by `system` to its `ledger`."""

    name: str
    scopes: tuple[Scope, ...]
    ledger: str | None = None
    user: str | None = None
    expires_at: Time | None = None
    as_system: bool = False


class IssuedToken(Struct):
    """A token that has just been issued.

    `token` is shown this once. `id` names it in the log, and revokes it.
    """

    id: str
    token: str


class TokenInfo(Struct):
    """A token's name and limits, without its secret.

    The scope `review` shows as `may_review`, with `audit` in `scopes`, which is all that older clients know.
    """

    id: str
    name: str
    scopes: tuple[LoggedScope, ...]
    ledger: str | None
    user: str | None
    expires_at: datetime | None
    as_system: bool = False
    may_review: bool = False


class Tokens(Struct):
    tokens: list[TokenInfo]


class Receipt(Struct):
    """The entry's exact bytes (base64 in JSON), and a C2SP tlog-proof that the log holds them."""

    entry: bytes
    proof: str


class Result(Struct, gc=False, omit_defaults=True):
    """What became of one event."""

    position: int
    outcome: Outcome
    reason: Reason | None = None
    detail: str | None = None
    late: bool = False
    receipt: Receipt | None = None
    warnings: tuple[ResultWarning, ...] = ()


def result_of(entry: Entry, warnings: tuple[ResultWarning, ...] = ()) -> Result:
    return Result(entry.position, entry.outcome, entry.reason, entry.detail, entry.late, warnings=warnings)


class Results(Struct):
    results: list[Result]


class Problem(Struct, omit_defaults=True):
    """An RFC 9457 problem document. That of a refused event also has the fields of its result.

    Where a field or an item of a batch is at fault, `index`, `field` and `cause` are the parts of `detail`.
    """

    type: str
    title: str
    status: int
    detail: str
    position: int | None = None
    outcome: Outcome | None = None
    reason: Reason | None = None
    late: bool = False
    receipt: Receipt | None = None
    index: int | None = None
    field: str | None = None
    cause: str | None = None
    warnings: tuple[ResultWarning, ...] = ()
    unknown: tuple[UnknownName, ...] = ()
