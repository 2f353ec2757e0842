"""Signing a person in with OpenID Connect's authorization code flow, and what they may then do."""

import base64
import hashlib
import logging
import secrets
import time
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any, TypeVar
from urllib.parse import quote_plus

import aiohttp
import msgspec
from msgspec import Struct, field
from yarl import URL

from ledger.model.errors import Forbidden, Invalid, Unauthenticated, Unavailable
from ledger.model.names import quoted
from ledger.service.access.jwks import RENEW_SECONDS, fetch, trusted_url
from ledger.service.access.oidc import EARLY_SECONDS, Oidc, check_algorithms
from ledger.service.access.sign_in_settings import ScopeGrant, SignInSettings
from ledger.service.access.tokens import Caller
from ledger.service.coalescer import Coalescer
from ledger.store import clock

logger = logging.getLogger(__name__)

ATTEMPT_SECONDS = 600

_T = TypeVar("_T")


class SignInAttempt(Struct, frozen=True):
    """The secrets of one sign-in, which the browser keeps while it is at the provider."""

    next: str
    state: str = field(default_factory=lambda: secrets.token_urlsafe(24))
    nonce: str = field(default_factory=lambda: secrets.token_urlsafe(24))
    code_verifier: str = field(default_factory=lambda: secrets.token_urlsafe(48))


class SignedInPerson(Struct, frozen=True, array_like=True):
    """Who has signed in, under which settings, and in which of the groups that a grant names."""

    issuer: str
    client_id: str
    user_claim: str
    groups_claim: str
    user: str
    groups: list[str]
    signed_in_at: datetime


class _ProviderMetadata(Struct):
    issuer: str
    authorization_endpoint: str
    token_endpoint: str
    jwks_uri: str
    userinfo_endpoint: str | None = None
    token_endpoint_auth_methods_supported: tuple[str, ...] = ("client_secret_basic",)
    authorization_response_iss_parameter_supported: bool = False


class _TokenResponse(Struct):
    id_token: str
    access_token: str = ""


class RelyingParty:
    """The console as a client of one provider. It remembers nothing of a sign-in, so any node can end one."""

    _metadata: _ProviderMetadata
    _id_tokens: Oidc

    def __init__(self, settings: SignInSettings) -> None:
        check_algorithms("sign-in: algorithms", settings.algorithms)
        if trusted_url(settings.issuer) is None:
            raise Invalid(f"expected an https URL, got {quoted(settings.issuer)}", field="sign-in: issuer")
        self.settings = settings
        self._discovered_at = -float("inf")
        self._discover = Coalescer(self._read_metadata)

    async def authorization_url(self, attempt: SignInAttempt, redirect_uri: str, *, afresh: bool) -> str:
        """Return where to send the browser. With `afresh`, the provider asks again who is there."""
        await self._discover()
        challenge = base64.urlsafe_b64encode(hashlib.sha256(attempt.code_verifier.encode()).digest())
        query = {
            "response_type": "code",
            "client_id": self.settings.client_id,
            "redirect_uri": redirect_uri,
            "scope": " ".join(dict.fromkeys(("openid", *self.settings.request_scopes))),
            "state": attempt.state,
            "nonce": attempt.nonce,
            "code_challenge": challenge.decode().rstrip("="),
            "code_challenge_method": "S256",
        }
        if afresh:
            query["prompt"] = "login"
        return str(URL(self._metadata.authorization_endpoint).update_query(query))

    async def redeem(
        self, attempt: SignInAttempt, redirect_uri: str, code: str, issuer: str | None
    ) -> SignedInPerson:
        """Find out whose code this is. `issuer` is the `iss` that came with it (RFC 9207)."""
        await self._discover()
        settings = self.settings
        expects_issuer = issuer is not None or self._metadata.authorization_response_iss_parameter_supported
        if expects_issuer and issuer != settings.issuer:
            raise Unauthenticated("the answer is not from the identity provider")
        tokens = await self._exchange(attempt, redirect_uri, code)
        _, claims = await self._id_tokens.verified_claims(tokens.id_token)
        self._check_id_token(claims, attempt)

        named_groups = {group for grant in settings.grant for group in grant.groups}
        lacks_groups = bool(named_groups) and settings.groups_claim not in claims
        more = {}
        if lacks_groups or settings.user_claim not in claims:
            more = await self._user_info(tokens.access_token, claims["sub"])
        user = self._id_tokens.user_of(claims if settings.user_claim in claims else more)
        listed = (more | claims).get(settings.groups_claim)
        groups = sorted(
            each for each in named_groups if each in (listed if type(listed) is list else [listed])
        )
        person = SignedInPerson(*self._basis(), user, groups, clock.now())
        if not self._grants(person):
            raise Forbidden(f"{quoted(user)} has been given no access to the console; ask its operator")
        return person

    def reaches(self, person: SignedInPerson, ledger: str) -> bool:
        return any(grant.covers(ledger) for grant in self._grants(person))

    def caller(self, person: SignedInPerson, ledger: str | None) -> Caller:
        """Return the caller that a person is in one ledger, by the present settings. It reaches no other."""
        expires_at = person.signed_in_at + timedelta(hours=self.settings.session_hours)
        basis = person.issuer, person.client_id, person.user_claim, person.groups_claim
        grants = self._grants(person)
        if basis != self._basis() or not grants or expires_at.timestamp() <= clock.latest():
            raise Unauthenticated("the session has ended")
        here = [grant for grant in grants if ledger is None or grant.covers(ledger)]
        if not here:
            raise Forbidden(f"{quoted(person.user)} has been given no access to {quoted(ledger or '')}")
        # A scope that is given within the user's own view must not spread to a wider one.
        unbound = [grant for grant in here if not grant.bound]
        return Caller(
            person.user,
            tuple(sorted({scope for grant in unbound or here for scope in grant.scopes})),
            ledger=ledger or "",
            user=None if unbound else person.user,
            expires_at=expires_at,
            issued_at=person.signed_in_at,
            person=person.user,
        )

    def _basis(self) -> tuple[str, str, str, str]:
        settings = self.settings
        return settings.issuer, settings.client_id, settings.user_claim, settings.groups_claim

    def _grants(self, person: SignedInPerson) -> list[ScopeGrant]:
        return [grant for grant in self.settings.grant if grant.names(person.user, person.groups)]

    def _check_id_token(self, claims: dict[str, Any], attempt: SignInAttempt) -> None:
        """Check what OpenID Connect Core, in 2 and 3.1.3.7, asks of an ID token beyond a bearer's JWT."""
        client_id = self.settings.client_id
        if claims["aud"] not in (client_id, [client_id]) or claims.get("azp", client_id) != client_id:
            raise Unauthenticated("the token is also for another client")
        if claims.get("nonce") != attempt.nonce:
            raise Unauthenticated("the token belongs to another sign-in")
        if not (isinstance(claims.get("sub"), str) and claims["sub"]):
            raise Unauthenticated("the token names no subject")
        issued = claims.get("iat")
        now = clock.now().timestamp()
        if not (isinstance(issued, int | float) and now - ATTEMPT_SECONDS <= issued <= now + EARLY_SECONDS):
            raise Unauthenticated("the token was not issued just now; check the clocks")

    async def _exchange(self, attempt: SignInAttempt, redirect_uri: str, code: str) -> _TokenResponse:
        client_id = self.settings.client_id
        secret = self.settings.client_secret
        form = {
            "grant_type": "authorization_code",
            "code": code,
            "redirect_uri": redirect_uri,
            "code_verifier": attempt.code_verifier,
        }
        headers = {}
        if secret is None:
            form["client_id"] = client_id
        elif "client_secret_basic" in self._metadata.token_endpoint_auth_methods_supported:
            login = f"{quote_plus(client_id)}:{quote_plus(secret)}"  # RFC 6749, 2.3.1.
            headers["Authorization"] = f"Basic {base64.b64encode(login.encode()).decode()}"
        else:
            form |= {"client_id": client_id, "client_secret": secret}
        return await _ask("token endpoint", self._metadata.token_endpoint, _TokenResponse, form, headers)

    async def _user_info(self, access_token: str, subject: str) -> dict[str, Any]:
        """Ask for the claims that some providers keep out of the ID token."""
        if (url := self._metadata.userinfo_endpoint) is None:
            return {}
        headers = {"Authorization": f"Bearer {access_token}"}
        claims = await _ask("UserInfo endpoint", url, dict[str, Any], None, headers)
        if claims.get("sub") != subject:
            raise Unauthenticated("the identity provider's UserInfo is about someone else")
        return claims

    async def _read_metadata(self) -> None:
        if time.monotonic() - self._discovered_at < RENEW_SECONDS:
            return
        settings = self.settings
        url = f"{settings.issuer.removesuffix('/')}/.well-known/openid-configuration"
        metadata = await _ask("discovery document", url, _ProviderMetadata, None, {})
        if metadata.issuer != settings.issuer:
            raise _unusable("discovery document", f"it names the issuer {quoted(metadata.issuer)}")
        endpoints = metadata.authorization_endpoint, metadata.token_endpoint, metadata.jwks_uri
        if not all(map(trusted_url, (*endpoints, metadata.userinfo_endpoint or url))):
            raise _unusable("discovery document", "it has an endpoint that is not an https URL")
        self._id_tokens = Oidc(
            issuer=settings.issuer,
            audience=settings.client_id,
            jwks=metadata.jwks_uri,
            algorithms=settings.algorithms,
            user_claim=settings.user_claim,
            scopes=(),
            ledger=None,
        )
        self._metadata = metadata
        self._discovered_at = time.monotonic()


class _ErrorResponse(Struct):
    error: str


async def _ask(
    what: str, url: str, type: type[_T], form: dict[str, str] | None, headers: dict[str, str]
) -> _T:
    try:
        status, data = await fetch(URL(url), form, headers | {"Accept": "application/json"})
        if status == 200:
            return msgspec.json.decode(data, type=type)
    except (Unavailable, msgspec.DecodeError) as error:
        raise _unusable(what, str(error)) from None
    except (
        aiohttp.ClientError,
        OSError,
        ValueError,
        RecursionError,
    ) as error:  # Their text may hold secrets.
        raise _unusable(what, error.__class__.__name__) from None
    cause = f"it answered {status}"
    with suppress(ValueError, RecursionError):
        word = msgspec.json.decode(data, type=_ErrorResponse).error
        if word == "invalid_grant":
            raise Unauthenticated("the identity provider no longer accepts this sign-in; try again")
        cause += f", {quoted(word)}"
    raise _unusable(what, cause)


def _unusable(what: str, cause: str) -> Unavailable:
    error = Unavailable(f"the identity provider's {what} cannot be used: {cause}")
    logger.warning("%s", error)
    return error
