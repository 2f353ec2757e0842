"""An installation has one key. Each ledger uses it under a name of its own, which is its origin."""

from typing import TypeVar

from ledger.proofs.note import Signer, Verifier

_Key = TypeVar("_Key", Signer, Verifier)


def ledger_key(installation: _Key, ledger: str) -> _Key:
    """Rename the installation's key for one ledger."""
    return installation.renamed(f"{installation.name}/{ledger}")


def installation_key(of_a_ledger: Verifier) -> Verifier:
    """Recover the installation's key from that of any of its ledgers."""
    return of_a_ledger.renamed(of_a_ledger.name.rpartition("/")[0])
