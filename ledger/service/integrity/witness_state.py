"""A node's witnesses, and what each has cosigned. `witness_client` is what talks to them."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from time import monotonic
from typing import Self

from msgspec import Struct
from yarl import URL

from ledger.model.errors import Invalid, NotFound
from ledger.model.names import quoted
from ledger.proofs.checkpoint import open_checkpoint, without_cosignatures
from ledger.proofs.cosignature import check_witnessed
from ledger.proofs.note import COSIGNATURE, Verifier, split_note
from ledger.service.live_ledger import LiveLedger
from ledger.wire.witnesses import WitnessInfo

_FLAG = re.compile(r"([^+]*\+[^+]*\+[^@]*)@(https?://\S+)")  # A key's name may hold an @, but no +.


class Witness(Struct, frozen=True):
    verifier: Verifier
    url: URL

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read VKEY@URL, where the URL is what comes before /add-checkpoint."""
        match = _FLAG.fullmatch(text)
        try:
            if not match or not (url := URL(match[2])).host:
                raise ValueError
            return cls(Verifier.parse(match[1], COSIGNATURE), url)
        except ValueError:
            raise Invalid("expected VKEY@URL, with an http or https URL", field="witness") from None
        except Invalid as error:
            raise Invalid(f"{error}", field="witness") from None


class Cosigned(Struct, frozen=True):
    """A checkpoint as the log signed it, and one witness's signature line for it."""

    size: int
    checkpoint: bytes
    line: bytes
    time: datetime

    @classmethod
    def open(cls, note: bytes, log: Verifier, witness: Verifier) -> Self:
        size = open_checkpoint(note, log).size
        time = check_witnessed(note, witness)
        _, signatures = split_note(note)
        return cls(size, without_cosignatures(note, log), witness.own(signatures)[0].line(), time)


@dataclass
class WitnessStatus:
    """What one witness has cosigned of one ledger, and when to ask it next."""

    witness: Witness
    cosigned: Cosigned | None = None
    error: str | None = None
    size: int = 0  # What the witness is thought to hold. Other nodes move it too.
    backoff_seconds: float = 0  # It doubles with each failure.
    backoff_until: float = 0  # On the monotonic clock: after a failure, no attempt before this.
    stale_at: float = 0  # When to ask again, even if the ledger has not grown.

    def due_in_seconds(self, ledger_size: int) -> float:
        is_behind = self.cosigned is None or self.cosigned.size < ledger_size
        return max(self.backoff_until, 0 if is_behind else self.stale_at) - monotonic()


class Witnesses:
    """A node's witnesses, and the status of each with each ledger."""

    def __init__(self, witnesses: Iterable[Witness] = ()) -> None:
        self.all = list(witnesses)
        if len({witness.verifier.public_key for witness in self.all}) < len(self.all):
            raise Invalid("the same key is given twice", field="witness")
        self.statuses = defaultdict[str, list[WitnessStatus]](
            lambda: [WitnessStatus(each) for each in self.all]
        )

    def with_cosignatures(self, ledger: LiveLedger, checkpoint: bytes) -> bytes:
        return checkpoint + b"".join(
            each.line for each in self._cosigned(ledger) if each.checkpoint == checkpoint
        )

    def last_cosigned(self, ledger: LiveLedger) -> bytes:
        """Return the largest checkpoint that any witness has cosigned, without the cosignatures."""
        if not (cosigned := self._cosigned(ledger)):
            raise NotFound(f"no witness has cosigned the ledger {quoted(ledger.name)}", field="witnessed")
        return max(cosigned, key=lambda each: each.size).checkpoint

    def describe(self, ledger: LiveLedger) -> list[WitnessInfo]:
        infos = []
        for status in self.statuses[ledger.name]:
            key = status.witness.verifier
            cosigned = status.cosigned
            size, time = (cosigned.size, cosigned.time) if cosigned else (0, None)
            infos.append(WitnessInfo(key.name, key.vkey, size, ledger.size - size, time, status.error))
        return infos

    def _cosigned(self, ledger: LiveLedger) -> list[Cosigned]:
        return [status.cosigned for status in self.statuses[ledger.name] if status.cosigned]
