"""How far a ledger's witnesses have followed it."""

from datetime import datetime

from msgspec import Struct


class WitnessInfo(Struct):
    """How far one witness has followed a ledger.

    The witness has cosigned `size` entries, `behind` fewer than the ledger has.

    `cosigned_at` is by the witness's own clock, and `error` says why the last attempt failed.
    """

    name: str
    vkey: str
    size: int
    behind: int
    cosigned_at: datetime | None
    error: str | None


class WitnessInfos(Struct):
    witnesses: list[WitnessInfo]
