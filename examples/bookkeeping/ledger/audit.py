"""What the application's own tables cannot say."""

from datetime import datetime

from acl_ledger import Ledger


def readers(audit_ledger: Ledger, book: str, at: datetime | str | None = None) -> list[str]:
    """List who could read a book at a time, which is by default now."""
    return list(audit_ledger.who("read", book, at=at))
