"""OIDC bearer tokens. A JWT from the one configured issuer stands for a token that is bound to its user."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import Annotated, Any

import msgspec
from joserfc import jws
from joserfc.errors import JoseError, SecurityWarning
from msgspec import Meta, Struct

from ledger.model import names
from ledger.model.errors import Invalid, Unauthenticated
from ledger.model.events import Scope
from ledger.service.access.jwks import EDWARDS, Jwks
from ledger.service.access.tokens import Caller
from ledger.store import clock

CLIENT = "oidc"  # What the log records in place of a token's name.
ALGORITHMS = ("RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", *EDWARDS)
SCOPES: tuple[Scope, ...] = ("submit", "check", "audit", "review")
EARLY_SECONDS = 60  # The provider's clock may be this far ahead. No token lives a second longer for it.
MAX_PART_BYTES = 65_536  # Of a JWT's three parts. joserfc's own limits are below what providers send.

_MALFORMED = (JoseError, ValueError, TypeError, KeyError, RecursionError)
_Time = Annotated[float, Meta(ge=0, le=253_402_300_799)]


class _Header(Struct):
    alg: str
    kid: str | None = None


class _Claims(Struct):
    iss: str
    aud: str | list[str]
    exp: _Time
    nbf: _Time = 0
    iat: object = None


class Identity(Struct, frozen=True, array_like=True):
    """What a JWT whose signature holds says of its user. It is small, however large the JWT is."""

    issuer: str
    audience: str
    key_id: str | None
    user_claim: str
    user: str
    expires_at: datetime
    issued_at: datetime | None = None


class Oidc:
    """Verifies the JWTs of one issuer.

    The algorithm and the key come from the configuration. The token only chooses among them.
    """

    def __init__(
        self,
        *,
        issuer: str,
        audience: str,
        jwks: str,
        algorithms: Sequence[str],
        user_claim: str,
        scopes: Sequence[str],
        ledger: str | None,
    ) -> None:
        check_algorithms("oidc-algorithm", algorithms)
        _check_among("oidc-scope", scopes, SCOPES)
        if ledger is not None:
            names.check_ledger_name("oidc-ledger", ledger)
        self._issuer = issuer
        self._audience = audience
        self.jwks = Jwks(jwks)
        if not set(algorithms).isdisjoint(EDWARDS):
            algorithms = list(dict.fromkeys([*algorithms, *EDWARDS]))
        self._algorithms = algorithms
        self._registry = jws.JWSRegistry(algorithms=algorithms, strict_check_header=False)
        self._registry.max_header_length = MAX_PART_BYTES
        self._registry.max_payload_length = MAX_PART_BYTES
        self._registry.max_signature_length = MAX_PART_BYTES
        self._user_claim = user_claim
        self._scopes = tuple(scope for scope in SCOPES if scope in scopes)
        self._ledger = ledger

    async def recognise(self, token: str) -> Caller:
        """Return the caller that a JWT stands for, or raise `Unauthenticated`."""
        return self._caller(await self.identify(token))

    async def resume(self, identity: Identity) -> Caller:
        """Return the caller for an identity from earlier, as long as its JWT would still be accepted."""
        shown_to = identity.issuer, identity.audience, identity.user_claim
        if shown_to != (self._issuer, self._audience, self._user_claim):
            raise _refused("was accepted under other settings")
        if not await self.jwks.named(identity.key_id):
            raise _refused("is not signed by any key of the issuer")
        _require_unexpired(identity.expires_at)
        return self._caller(identity)

    async def identify(self, token: str) -> Identity:
        """Verify a JWT, or raise `Unauthenticated`."""
        key_id, fields = await self.verified_claims(token)
        claims = msgspec.convert(fields, _Claims)
        return Identity(
            self._issuer,
            self._audience,
            key_id,
            self._user_claim,
            self.user_of(fields),
            datetime.fromtimestamp(claims.exp, UTC),
            _issued_at(claims),
        )

    async def verified_claims(self, token: str) -> tuple[str | None, dict[str, Any]]:
        """Check a JWT's signature, issuer, audience and times. Return its key's id, and its claims."""
        key_id, payload = await self._open(token)
        try:
            fields = msgspec.json.decode(payload, type=dict[str, Any])
            claims = msgspec.convert(fields, _Claims)
        except _MALFORMED:
            raise _refused("lacks iss, aud or exp, or has one of the wrong type") from None
        expires_at = datetime.fromtimestamp(claims.exp, UTC)
        if claims.iss != self._issuer:
            raise _refused("is from another issuer")
        if self._audience not in ([claims.aud] if isinstance(claims.aud, str) else claims.aud):
            raise _refused("is for another audience")
        _require_unexpired(expires_at)
        if claims.nbf > clock.now().timestamp() + EARLY_SECONDS:
            raise _refused("is not valid yet")
        return key_id, fields

    def _caller(self, identity: Identity) -> Caller:
        return Caller(
            CLIENT,
            self._scopes,
            ledger=self._ledger,
            user=identity.user,
            expires_at=identity.expires_at,
            issued_at=identity.issued_at,
        )

    async def _open(self, token: str) -> tuple[str | None, bytes]:
        """Check a JWT's signature, and return the id of the key that made it, and the payload."""
        try:
            signed = jws.extract_compact(token.encode(), registry=self._registry)
            header = msgspec.convert(signed.protected, _Header)
        except _MALFORMED:
            raise _refused("is not a JWT") from None
        if header.alg not in self._algorithms:
            raise _refused(f"is not signed with {' or '.join(self._algorithms)}")
        for key in await self.jwks.named(header.kid):
            # joserfc warns of the name EdDSA, which is the provider's choice.
            with suppress(*_MALFORMED), warnings.catch_warnings(action="ignore", category=SecurityWarning):
                if jws.validate_compact(signed, key, registry=self._registry):
                    return key.kid, signed.payload
        raise _refused("is not signed by any key of the issuer")

    def user_of(self, fields: dict[str, Any]) -> str:
        """Return the id of the user whom some claims name."""
        # Many providers let anyone type any address into their profile.
        if self._user_claim == "email" and fields.get("email_verified") is not True:
            raise _refused("has an email that is not verified")
        if isinstance(name := fields.get(self._user_claim), str):
            with suppress(Invalid):
                user = f"user:{name}"
                names.check_user("user", user)
                return user
        raise _refused(f"has no user's name in its claim {self._user_claim}")


def check_algorithms(field: str, algorithms: Sequence[str]) -> None:
    _check_among(field, algorithms, ALGORITHMS)


def _check_among(field: str, given: Sequence[str], known: Sequence[str]) -> None:
    for each in set(given).difference(known):
        raise Invalid(f"expected one of {', '.join(known)}, got {names.quoted(each)}", field=field)


def _issued_at(claims: _Claims) -> datetime | None:
    """When the JWT was issued, if it names a time that can be true."""
    if isinstance(claims.iat, int | float) and 0 <= claims.iat <= clock.now().timestamp() + EARLY_SECONDS:
        return datetime.fromtimestamp(claims.iat, UTC)
    return None


def _require_unexpired(expires_at: datetime) -> None:
    if expires_at.timestamp() <= clock.latest():
        raise _refused(f"expired at {expires_at.isoformat()}")


def _refused(cause: str) -> Unauthenticated:
    return Unauthenticated(f"the token {cause}", field="Authorization")
