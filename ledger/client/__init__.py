"""The Python client. The names in `__all__` are the package's whole public surface.

with Client("http://127.0.0.1:8470", token) as client:
    acme = client.ledger("acme")
    acme.submit(PermissionGranted(actor="user:ann", resource="plan", principal="user:bo", allow=("read",)))
    assert acme.check("user:bo", "read", "plan")
"""

from ledger.client.asynchronous import AsyncClient, AsyncLedger
from ledger.client.blocking import Client, Ledger
from ledger.model.errors import (
    Conflict,
    Forbidden,
    Invalid,
    LedgerError,
    NotFound,
    Overloaded,
    Tampered,
    TooLarge,
    Unauthenticated,
    Unavailable,
)
from ledger.model.events import (
    AclReplaced,
    AclRow,
    DraftCreated,
    Event,
    InheritanceChanged,
    MemberAdded,
    MemberRemoved,
    OwnerChanged,
    PermissionGranted,
    PermissionRevoked,
    ResourceCopied,
    ResourceCreated,
    ResourceDeleted,
    ResourceMoved,
    ResourcePublished,
    ResourceRenamed,
    ResourceUpdated,
)
from ledger.wire.history import Item
from ledger.wire.ledgers import IssuedToken, LedgerInfo, Receipt, Result, TokenInfo
from ledger.wire.questions import Acl, Check, Decision

__all__ = [
    "Acl",
    "AclReplaced",
    "AclRow",
    "AsyncClient",
    "AsyncLedger",
    "Check",
    "Client",
    "Conflict",
    "Decision",
    "DraftCreated",
    "Event",
    "Forbidden",
    "InheritanceChanged",
    "Invalid",
    "IssuedToken",
    "Item",
    "Ledger",
    "LedgerError",
    "LedgerInfo",
    "MemberAdded",
    "MemberRemoved",
    "NotFound",
    "Overloaded",
    "OwnerChanged",
    "PermissionGranted",
    "PermissionRevoked",
    "Receipt",
    "ResourceCopied",
    "ResourceCreated",
    "ResourceDeleted",
    "ResourceMoved",
    "ResourcePublished",
    "ResourceRenamed",
    "ResourceUpdated",
    "Result",
    "Tampered",
    "TokenInfo",
    "TooLarge",
    "Unauthenticated",
    "Unavailable",
]
