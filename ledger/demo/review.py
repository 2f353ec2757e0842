"""The demo's finished review, in which Ben finds what the contractor Kit was left with."""

import asyncio

from ledger.client import AsyncClient, ItemFilter
from ledger.demo import data

REVIEWER = "user:ben"


async def hold_review(admin: AsyncClient, url: str) -> None:
    """Open a review of /engineering, and have its owner decide it and sign off with a token of his own."""
    ledger = admin.ledger(data.LEDGER)
    while (await ledger.info()).pending:  # The late event is still being worked in.
        await asyncio.sleep(0.05)
    review = await ledger.open_review("Engineering, yearly", under="/engineering", reviewers=[REVIEWER])
    issued = await admin.issue_token("demo reviewer", ["review"], ledger=data.LEDGER, user=REVIEWER)
    async with AsyncClient(url, issued.token) as reviewer:
        ledger = reviewer.ledger(data.LEDGER)
        await ledger.decide(
            review.number, "revoke", ItemFilter(text="user:kit"), note="HR-88: contract ended"
        )
        await ledger.decide(review.number, "keep", ItemFilter())
        await ledger.sign_off(review.number, note="SEC-14: yearly review")
