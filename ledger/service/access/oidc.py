"""OIDC bearer tokens. A JWT from the one configured issuer stands for a token that is bound to its user."""

import time
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import Annotated, Any

import msgspec
from joserfc import jws
from joserfc.errors import JoseError
from msgspec import Meta, Struct

from ledger.model import names
from ledger.model.errors import Invalid, Unauthenticated
from ledger.model.events import Scope
from ledger.service.access.jwks import Jwks
from ledger.service.access.tokens import Caller

CLIENT = "oidc"  # What the log records in place of a token's name.
ALGORITHMS = ("RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "Ed25519")
SCOPES: tuple[Scope, ...] = ("submit", "check", "audit")
EARLY_SECONDS = 60  # The provider's clock may be this far ahead. No token lives a second longer for it.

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
        for flag, given, known in (("algorithm", algorithms, ALGORITHMS), ("scope", scopes, SCOPES)):
            for each in set(given).difference(known):
                raise Invalid(
                    f"expected one of {', '.join(known)}, got {names.quoted(each)}", field=f"oidc-{flag}"
                )
        if ledger is not None:
            names.check_ledger_name("oidc-ledger", ledger)
        self._issuer = issuer
        self._audience = audience
        self._jwks = Jwks(jwks)
        self._algorithms = algorithms
        self._registry = jws.JWSRegistry(algorithms=algorithms, strict_check_header=False)
        self._user_claim = user_claim
        self._scopes = tuple(scope for scope in SCOPES if scope in scopes)
        self._ledger = ledger

    async def recognise(self, token: str) -> Caller:
        """Return the caller that a JWT stands for, or raise `Unauthenticated`."""
        payload = await self._signed_payload(token)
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
        if claims.exp <= time.time():
            raise _refused(f"expired at {expires_at.isoformat()}")
        if claims.nbf > time.time() + EARLY_SECONDS:
            raise _refused("is not valid yet")
        return Caller(
            CLIENT, self._scopes, ledger=self._ledger, user=self._user(fields), expires_at=expires_at
        )

    async def _signed_payload(self, token: str) -> bytes:
        try:
            signed = jws.extract_compact(token.encode(), registry=self._registry)
            header = msgspec.convert(signed.protected, _Header)
        except _MALFORMED:
            raise _refused("is not a JWT") from None
        if header.alg not in self._algorithms:
            raise _refused(f"is not signed with {' or '.join(self._algorithms)}")
        for key in await self._jwks.named(header.kid):
            with suppress(*_MALFORMED):
                if jws.validate_compact(signed, key, registry=self._registry):
                    return signed.payload
        raise _refused("is not signed by any key of the issuer")

    def _user(self, fields: dict[str, Any]) -> str:
        # Many providers let anyone type any address into their profile.
        if self._user_claim == "email" and fields.get("email_verified") is not True:
            raise _refused("has an email that is not verified")
        if isinstance(name := fields.get(self._user_claim), str):
            with suppress(Invalid):
                user = f"user:{name}"
                names.check_user("user", user)
                return user
        raise _refused(f"has no user's name in its claim {self._user_claim}")


def _refused(cause: str) -> Unauthenticated:
    return Unauthenticated(f"the token {cause}", field="Authorization")
