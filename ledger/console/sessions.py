"""Who is signed in.

The cookie holds the token, sealed with a key that is derived from the installation's signing key. So
every node can open it, none has to remember it, and it is of no use as a token for the API. A sign-in
link holds the same under another key: nobody can make a link of a cookie, and so sign someone else in.
"""

import base64
import hmac

from aiohttp import hdrs, web
from cryptography.fernet import Fernet, InvalidToken
from yarl import URL

from ledger.model.errors import Forbidden
from ledger.proofs.note import Signer

COOKIE = "acl_ledger_session"
SESSION_SECONDS = 12 * 3600


def sign_in_link(url: str, signer: Signer, token: str) -> str:
    """Make a link that opens the console as this token, for as long as a session lasts."""
    return str((URL(url) / "sign-in").with_query(code=_seal(signer, "link", token)))


def token_of_link(signer: Signer, code: str) -> str | None:
    return _unseal(signer, "link", code)


def token_of_session(request: web.Request, signer: Signer) -> str | None:
    return _unseal(signer, "cookie", request.cookies.get(COOKIE, ""))


def begin(request: web.Request, response: web.StreamResponse, signer: Signer, token: str) -> None:
    """Set the session's cookie.

    SameSite is Lax, so that a link from a colleague opens signed in. No page changes anything.
    """
    behind_tls = request.headers.get(hdrs.ORIGIN, "").startswith("https:")
    response.set_cookie(
        COOKIE,
        _seal(signer, "cookie", token),
        httponly=True,
        samesite="Lax",
        secure=request.secure or behind_tls,
    )


def end(response: web.StreamResponse) -> None:
    response.del_cookie(COOKIE)


def require_own_form(request: web.Request) -> None:
    """Refuse a form that another site has made the browser send."""
    if (site := request.headers.get("Sec-Fetch-Site")) is not None:
        own = site in ("same-origin", "none")
    else:  # A browser leaves that header out over plain HTTP.
        origin = request.headers.get(hdrs.ORIGIN)
        own = origin is None or origin.partition("://")[2] == request.host
    if not own:
        raise Forbidden("this form was sent from another site")


def _seal(signer: Signer, purpose: str, token: str) -> str:
    return _cipher(signer, purpose).encrypt(token.encode()).decode().rstrip("=")


def _unseal(signer: Signer, purpose: str, sealed: str) -> str | None:
    try:
        return _cipher(signer, purpose).decrypt(sealed + "=" * (-len(sealed) % 4), SESSION_SECONDS).decode()
    except (InvalidToken, ValueError):
        return None


def _cipher(signer: Signer, purpose: str) -> Fernet:
    key = hmac.digest(signer.text().encode(), f"acl-ledger console {purpose}".encode(), "sha256")
    return Fernet(base64.urlsafe_b64encode(key))
