"""Evidence that has been handed out verifies for ever. The files in evidence-1/ must never change.

Their ledger has late events, a deadline, display names and a rotated key. If the page comes out otherwise,
that takes a new format. If an answer does, evidence that users hold no longer recomputes.
"""

from pathlib import Path

import pytest

from ledger.proofs.note import Verifier
from ledger.service.evidence.subjects import SUBJECTS
from tests.support.evidence import recomputed

FOLDER = Path(__file__).parent / "evidence-1"


@pytest.mark.parametrize("subject", SUBJECTS)
async def test_stored_evidence_verifies_and_recomputes(subject):
    key = Verifier.parse((FOLDER / "vkey").read_text())
    assert await recomputed((FOLDER / f"{subject}.zip").read_bytes(), FOLDER / "mirror", key) == []
