"""Tokens: how one is made and recognised, and what it may do."""

import hashlib
import hmac
import secrets
from collections.abc import Mapping
from datetime import datetime

from msgspec import Struct

from ledger.model.departures import Departure
from ledger.model.errors import Forbidden, Unauthenticated
from ledger.model.events import Event, Scope, TokenIssued
from ledger.model.names import SYSTEM, SYSTEM_LEDGER, quoted
from ledger.store import clock

TOKEN_PREFIX = "acl_"  # Lets secret scanners recognise a leaked token.

_GIVEN_BY: dict[Scope, frozenset[Scope]] = {
    "submit": frozenset({"submit", "admin"}),
    "check": frozenset({"check", "audit", "review", "admin"}),
    "audit": frozenset({"audit", "review", "admin"}),
    "review": frozenset({"review", "admin"}),
    "admin": frozenset({"admin"}),
}


class Caller(Struct, frozen=True, gc=False):
    """Whoever a request comes from. `token_id` is None unless the system ledger issued the token."""

    name: str
    scopes: tuple[Scope, ...]
    token_id: str | None = None
    ledger: str | None = None
    user: str | None = None
    expires_at: datetime | None = None
    as_system: bool = False
    issued_at: datetime | None = None  # Known for bound tokens alone.
    person: str | None = None  # Who signed in to the console. Unlike `user`, it narrows nothing.

    def has(self, scope: Scope) -> bool:
        """Whether the token has this scope, or one that includes it."""
        return not _GIVEN_BY[scope].isdisjoint(self.scopes)

    def require(self, scope: Scope) -> None:
        """Raise `Forbidden` unless the token has this scope."""
        if not self.has(scope):
            raise Forbidden(
                f"this needs the scope {scope}, and the token has {', '.join(self.scopes)}",
                field="Authorization",
            )

    def reaches(self, ledger: str) -> bool:
        """Whether the token may be used on this ledger."""
        return self.ledger in (None, ledger) and (self.user is None or ledger != SYSTEM_LEDGER)

    def require_unbound(self) -> None:
        """Raise `Forbidden` if the token is bound to a ledger or a user.

        Whoever can issue a token can issue any, so a token with a limit must issue none.
        """
        if self.ledger is not None or self.user is not None:
            raise Forbidden(
                "a token that is bound to a ledger or a user cannot do this", field="Authorization"
            )

    def require_may_submit(self, event: Event) -> None:
        """Raise `Forbidden` if the token may not name this event's actor, or set its time."""
        if self.user is not None:
            if event.actor != self.user:
                raise Forbidden(f"this token acts only as {self.user}", field="actor")
            if event.occurred_at is not None:
                raise Forbidden("a token that is bound to a user cannot set it", field="occurred_at")
        elif event.actor == SYSTEM and not (self.as_system or "admin" in self.scopes):
            raise Forbidden(
                "only a token that was issued with --as-system, or the scope admin, acts as system",
                field="actor",
            )


OPERATOR = Caller("acl-ledger", ("admin",))  # The service itself, and whoever holds its signing key.


def new_token() -> str:
    return f"{TOKEN_PREFIX}{secrets.token_hex(8)}_{secrets.token_hex(32)}"


def id_of(token: str) -> str:
    return token.removeprefix(TOKEN_PREFIX).partition("_")[0]


def hash_of(token: str) -> str:
    """Hash a token for the log. It has 256 random bits, so a fast hash with no salt is enough."""
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


def recognise(issued: Mapping[str, TokenIssued], token: str) -> Caller:
    """Return the caller that a token stands for, or raise `Unauthenticated`."""
    found = issued.get(id_of(token))
    if found is None or not hmac.compare_digest(found.sha256, hash_of(token)):
        raise _unknown()
    caller = Caller(
        found.name,
        (*found.scopes, "review") if found.may_review else found.scopes,
        token_id=found.token_id,
        ledger=found.ledger,
        user=found.user,
        expires_at=found.expires_at,
        as_system=found.as_system,
        issued_at=found.occurred_at,
    )
    require_live(issued, caller)
    return caller


def require_live(issued: Mapping[str, TokenIssued], caller: Caller) -> None:
    """Raise `Unauthenticated` if the caller's token has been revoked or has expired."""
    if caller.token_id is not None and caller.token_id not in issued:
        raise _unknown()
    if caller.expires_at is not None and caller.expires_at.timestamp() <= clock.latest():
        raise Unauthenticated(f"the token expired at {caller.expires_at.isoformat()}", field="Authorization")


def require_same_user(departures: Mapping[str, Departure], caller: Caller) -> None:
    """Raise `Unauthenticated` if a ledger has logged the deletion of the token's user since it was issued."""
    if caller.user is None or (departure := departures.get(caller.user)) is None:
        return
    if caller.issued_at is None or caller.issued_at <= departure.recorded_at:
        raise Unauthenticated(
            f"the token has ended in this ledger, since {quoted(caller.user)} was deleted",
            field="Authorization",
        )


def _unknown() -> Unauthenticated:
    return Unauthenticated("the token is unknown, or has been revoked", field="Authorization")
