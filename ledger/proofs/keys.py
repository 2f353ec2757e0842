"""An installation has one key at a time. Each ledger uses it under a name of its own, which is its origin."""

from typing import TypeVar

from ledger.model.errors import Invalid, Tampered
from ledger.proofs.encoding import format_base64, parse_base64
from ledger.proofs.handover import check_handovers
from ledger.proofs.note import KEY_BYTES, Handover, Signer, Verifier

_Key = TypeVar("_Key", Signer, Verifier)


def ledger_key(installation: _Key, ledger: str) -> _Key:
    """Rename the installation's key for one ledger."""
    return installation.renamed(f"{installation.name}/{ledger}")


def installation_key(of_a_ledger: Verifier) -> Verifier:
    """Recover the installation's key from that of any of its ledgers."""
    return of_a_ledger.renamed(of_a_ledger.name.rpartition("/")[0])


def format_key_file(signer: Signer) -> str:
    """Write the private key, and a line for each hand-over that leads to it."""
    return "\n".join([signer.text(), *(format_base64(b"".join(each)) for each in signer.handovers)])


def parse_key_file(text: str) -> Signer:
    """Read what `format_key_file` wrote. No error repeats any of it."""
    secret, *lines = text.split() or [""]
    signer = Signer.parse(secret)
    try:
        records = [parse_base64("hand-over", line) for line in lines]
        if any(len(each) <= KEY_BYTES for each in records):
            raise Tampered("is cut short")
        handovers = [Handover(each[:KEY_BYTES], each[KEY_BYTES:]) for each in records]
        check_handovers(handovers, signer.verifier.public_key)
    except Tampered:
        raise Invalid("signing key: the lines after the first are not the hand-overs to this key") from None
    return signer.succeeding(handovers)
