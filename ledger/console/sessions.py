"""Who is signed in.

The cookie holds the token, sealed with a key that is derived from the installation's signing key. So
every node can open it, none has to remember it, and it is of no use as a token for the API. A sign-in
link holds the same under another key: nobody can make a link of a cookie, and so sign someone else in.

A browser drops a cookie of over 4 kB, so in place of a JWT the cookie holds the identity that it proved.
"""

import base64
import hmac
import zlib

import msgspec
from aiohttp import hdrs, web
from cryptography.fernet import Fernet, InvalidToken
from yarl import URL

from ledger.api.http.base_path import base_path
from ledger.api.http.request_context import SERVICE
from ledger.model.errors import Forbidden, Unauthenticated
from ledger.proofs.note import Signer
from ledger.service.access.oidc import Identity
from ledger.service.access.tokens import TOKEN_PREFIX, Caller
from ledger.service.service import Service
from ledger.store import clock

COOKIE = "acl_ledger_session"
SESSION_SECONDS = 12 * 3600
MAX_COOKIE_BYTES = 4096


def sign_in_link(url: str, signer: Signer, token: str) -> str:
    """Make a link that opens the console as this token, for as long as a session lasts."""
    return str((URL(url) / "sign-in").with_query(code=_seal(signer, "link", token)))


def token_of_link(signer: Signer, code: str) -> str | None:
    return _unseal(signer, "link", code)


async def caller_of_session(request: web.Request, service: Service) -> Caller:
    """Return whoever the request's cookie stands for, or raise `Unauthenticated`."""
    cookie = request.cookies.get(_cookie_name(service), "")
    if (token := _unseal(service.signer, "cookie", cookie)) is not None:
        return await service.authenticate(token)
    if service.oidc is not None and (identity := _unseal(service.signer, "identity", cookie)) is not None:
        return await service.oidc.resume(msgspec.json.decode(identity, type=Identity))
    raise Unauthenticated


async def begin(request: web.Request, response: web.StreamResponse, service: Service, token: str) -> None:
    """Set the session's cookie.

    SameSite is Lax, so that a link from a colleague opens signed in. No page changes anything.
    """
    if service.oidc is None or token.startswith(TOKEN_PREFIX):
        cookie = _seal(service.signer, "cookie", token)
    else:
        identity = msgspec.json.encode(await service.oidc.identify(token))
        cookie = _seal(service.signer, "identity", identity.decode())
    if len(_cookie_name(service)) + len(cookie) >= MAX_COOKIE_BYTES:
        raise Unauthenticated("the token's user and issuer have names too long for a browser's cookie")
    behind_tls = request.headers.get(hdrs.ORIGIN, "").startswith("https:")
    response.set_cookie(
        _cookie_name(service),
        cookie,
        path=base_path(service) or "/",
        httponly=True,
        samesite="Lax",
        secure=request.secure or behind_tls,
    )


def end(request: web.Request, response: web.StreamResponse) -> None:
    service = request.app[SERVICE]
    response.del_cookie(_cookie_name(service), path=base_path(service) or "/")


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


def _seal(signer: Signer, purpose: str, token: str) -> str:
    sealed = _cipher(signer, purpose).encrypt_at_time(token.encode(), int(clock.latest()))
    return sealed.decode().rstrip("=")


def _unseal(signer: Signer, purpose: str, sealed: str) -> str | None:
    padded = sealed + "=" * (-len(sealed) % 4)
    try:
        return _cipher(signer, purpose).decrypt_at_time(padded, SESSION_SECONDS, int(clock.latest())).decode()
    except (InvalidToken, ValueError):
        return None


def _cipher(signer: Signer, purpose: str) -> Fernet:
    key = hmac.digest(signer.text().encode(), f"acl-ledger console {purpose}".encode(), "sha256")
    return Fernet(base64.urlsafe_b64encode(key))
