"""Checking that a result is what the ledger signed. Only this part of the client needs `cryptography`."""

from ledger.client.transport import encode
from ledger.model.decoding import decode_events
from ledger.model.errors import Tampered
from ledger.model.events import Event
from ledger.proofs.note import Verifier
from ledger.proofs.receipt import check_receipt
from ledger.wire.ledgers import Result


class PinnedKey:
    """A ledger's public key, as the application holds it."""

    def __init__(self, vkey: str) -> None:
        self._verifier = Verifier.parse(vkey)

    def check(self, sent: Event, result: Result) -> None:
        """Raise `Tampered` unless the result's receipt proves this event, position and outcome."""
        if result.receipt is None:
            raise Tampered("is missing", result.position, field="receipt")
        entry = check_receipt(result.receipt, self._verifier)
        logged = entry.event, entry.position, entry.outcome, entry.reason
        if logged != (decode_events(encode(sent)), result.position, result.outcome, result.reason):
            raise Tampered("is for another event, position or outcome", result.position, field="receipt")
