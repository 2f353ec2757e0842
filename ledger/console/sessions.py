"""Who is signed in.

The cookie holds the token, sealed with a key that is derived from the installation's signing key. So
every node can open it, none has to remember it, and it is of no use as a token for the API. A sign-in
link holds the same under another key: nobody can make a link of a cookie, and so sign someone else in.

A browser drops a cookie of over 4 kB, so in place of a JWT the cookie holds the identity that it proved.
After a sign-in through the provider it holds the person. The database remembers only who has signed out.
"""

import base64
import hashlib
import hmac
import zlib
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import msgspec
from aiohttp import hdrs, web
from cryptography.fernet import Fernet, InvalidToken
from yarl import URL

from ledger.api.http.base_path import base_path
from ledger.api.http.request_context import SERVICE
from ledger.model.errors import Forbidden, Unauthenticated
from ledger.proofs.note import Signer
from ledger.service.access.oidc import Identity
from ledger.service.access.relying_party import RelyingParty, SignedInPerson
from ledger.service.access.tokens import TOKEN_PREFIX, Caller
from ledger.service.service import Service
from ledger.store import clock, sign_outs

COOKIE = "acl_ledger_session"
SESSION_SECONDS = 12 * 3600
MAX_COOKIE_BYTES = 4096
RELYING_PARTY = web.AppKey("relying_party", RelyingParty)

_KINDS_OF_COOKIE = ("cookie", "identity", "person")


class ConsoleSession(NamedTuple):
    """Who asks for a page, and which ledgers they may choose from."""

    caller: Caller
    reaches: Callable[[str], bool]


def sign_in_link(url: str, signer: Signer, token: str) -> str:
    """Make a link that opens the console as this token, for as long as a session lasts."""
    return str((URL(url) / "sign-in").with_query(code=seal(signer, "link", token)))


def token_of_link(signer: Signer, code: str) -> str | None:
    return unseal(signer, "link", code, SESSION_SECONDS)


async def resume(request: web.Request) -> ConsoleSession:
    """Return whoever the request's cookie stands for, or raise `Unauthenticated`."""
    service = request.app[SERVICE]
    if (opened := _open_cookie(request)) is None:
        raise Unauthenticated
    async with service.db.connection() as connection:
        if await sign_outs.has(connection, _session_id(request)):
            raise Unauthenticated
    kind, content = opened
    if kind == "person" and (party := request.app.get(RELYING_PARTY)) is not None:
        person = msgspec.json.decode(content, type=SignedInPerson)
        caller = party.caller(person, request.match_info.get("ledger"))
        return ConsoleSession(caller, partial(party.reaches, person))
    if kind == "identity" and service.oidc is not None:
        caller = await service.oidc.resume(msgspec.json.decode(content, type=Identity))
    elif kind == "cookie":
        caller = await service.authenticate(content)
    else:
        raise Unauthenticated
    return ConsoleSession(caller, caller.reaches)


async def begin(request: web.Request, response: web.StreamResponse, service: Service, token: str) -> None:
    """Begin the session of a token."""
    if service.oidc is None or token.startswith(TOKEN_PREFIX):
        cookie = seal(service.signer, "cookie", token)
    else:
        identity = msgspec.json.encode(await service.oidc.identify(token))
        cookie = seal(service.signer, "identity", identity.decode())
    behind_tls = request.headers.get(hdrs.ORIGIN, "").startswith("https:")
    _set_cookie(service, response, cookie, secure=request.secure or behind_tls)


def begin_as_person(request: web.Request, response: web.StreamResponse, person: SignedInPerson) -> None:
    service = request.app[SERVICE]
    cookie = seal(service.signer, "person", msgspec.json.encode(person).decode())
    _set_cookie(service, response, cookie, secure=service.public_url.startswith("https:"))


async def revoke(request: web.Request) -> None:
    """End the session on every node, and for every copy of its cookie."""
    if _open_cookie(request) is not None:
        async with request.app[SERVICE].db.connection() as connection:
            await sign_outs.add(connection, _session_id(request), 2 * SESSION_SECONDS)


def clear_cookie(request: web.Request, response: web.StreamResponse) -> None:
    service = request.app[SERVICE]
    response.del_cookie(_cookie_name(service), path=base_path(service) or "/")


def _set_cookie(service: Service, response: web.StreamResponse, cookie: str, *, secure: bool) -> None:
    """SameSite is Lax, so that a link from a colleague opens signed in. No GET changes anything."""
    name = _cookie_name(service)
    if len(name) + len(cookie) >= MAX_COOKIE_BYTES:
        raise Unauthenticated(
            "the token's user, groups and issuer have names too long for a browser's cookie"
        )
    path = base_path(service) or "/"
    response.set_cookie(name, cookie, path=path, httponly=True, samesite="Lax", secure=secure)


def _open_cookie(request: web.Request) -> tuple[str, str] | None:
    """Return the kind of the session's cookie and what it holds, if it is ours and has not expired."""
    service = request.app[SERVICE]
    cookie = request.cookies.get(_cookie_name(service), "")
    for kind in _KINDS_OF_COOKIE:
        if (content := unseal(service.signer, kind, cookie, SESSION_SECONDS)) is not None:
            return kind, content
    return None


def _session_id(request: web.Request) -> bytes:
    """Hash the bytes of a cookie that opens. Base64 can spell the same bytes in many ways."""
    cookie = request.cookies[_cookie_name(request.app[SERVICE])]
    return hashlib.sha256(base64.urlsafe_b64decode(_padded(cookie))).digest()


def _cookie_name(service: Service) -> str:
    """Name the cookie after its path, since a browser also sends those of the paths above it."""
    base = base_path(service)
    return f"{COOKIE}_{zlib.crc32(base.encode()):x}" if base else COOKIE


def require_own_form(request: web.Request) -> None:
    """Refuse a form that another site has made the browser send."""
    if (site := request.headers.get("Sec-Fetch-Site")) is not None:
        own = site in ("same-origin", "none")
    else:  # A browser leaves that header out over plain HTTP.
        origin = request.headers.get(hdrs.ORIGIN)
        public_origin = str(URL(request.app[SERVICE].public_url).origin())  # A proxy may replace `Host`.
        own = origin is None or origin == public_origin or origin.partition("://")[2] == request.host
    if not own:
        raise Forbidden("this form was sent from another site")


def seal(signer: Signer, purpose: str, token: str) -> str:
    sealed = _cipher(signer, purpose).encrypt_at_time(token.encode(), int(clock.latest()))
    return sealed.decode().rstrip("=")


def unseal(signer: Signer, purpose: str, sealed: str, max_seconds: int) -> str | None:
    try:
        cipher = _cipher(signer, purpose)
        return cipher.decrypt_at_time(_padded(sealed), max_seconds, int(clock.latest())).decode()
    except (InvalidToken, ValueError):
        return None


def _padded(sealed: str) -> str:
    return sealed + "=" * (-len(sealed) % 4)


def _cipher(signer: Signer, purpose: str) -> Fernet:
    key = hmac.digest(signer.text().encode(), f"acl-ledger console {purpose}".encode(), "sha256")
    return Fernet(base64.urlsafe_b64encode(key))
