"""Signing in through the identity provider: the way there, and the way back."""

import msgspec
from aiohttp import web

from ledger.api.http.request_context import SERVICE
from ledger.console import sessions
from ledger.console.auth import landing_url, refuse
from ledger.console.handlers import redirect, site_url
from ledger.model.errors import Forbidden, NotFound, Unauthenticated, Unavailable
from ledger.model.names import quoted
from ledger.service.access.relying_party import ATTEMPT_SECONDS, RelyingParty, SignInAttempt

CALLBACK = "/sign-in/callback"
MAX_NEXT_CHARACTERS = 2000  # It has to fit in a cookie.


async def start(request: web.Request) -> web.Response:
    """Send the browser to the provider, with a cookie that only this browser can bring back."""
    next = request.query.get("next", "")
    attempt = SignInAttempt(next if len(msgspec.json.encode(next)) <= MAX_NEXT_CHARACTERS else "")
    try:
        url = await _relying_party(request).authorization_url(
            attempt, _redirect_uri(request), afresh="afresh" in request.query
        )
    except Unavailable as error:
        return refuse(request, next, error)
    response = redirect(url)
    service = request.app[SERVICE]
    response.set_cookie(
        _cookie_name(attempt.state),
        sessions.seal(service.signer, "attempt", msgspec.json.encode(attempt).decode()),
        path=site_url(request, CALLBACK),
        max_age=ATTEMPT_SECONDS,
        httponly=True,
        samesite="Lax",
        secure=service.public_url.startswith("https:"),
    )
    return response


async def finish(request: web.Request) -> web.Response:
    """Take the provider's answer, and begin a session."""
    party = _relying_party(request)
    query = request.query
    state = query.get("state", "")
    cookie = request.cookies.get(_cookie_name(state), "")
    kept = sessions.unseal(request.app[SERVICE].signer, "attempt", cookie, ATTEMPT_SECONDS)
    if kept is None or (attempt := msgspec.json.decode(kept, type=SignInAttempt)).state != state:
        return refuse(request, "", Unauthenticated("this sign-in has expired, or began in another browser"))
    try:
        if "error" in query or not query.get("code"):
            said = quoted(query.get("error", "nothing"))
            raise Unauthenticated(f"the identity provider did not sign you in, and said {said}")
        person = await party.redeem(attempt, _redirect_uri(request), query["code"], query.get("iss"))
        response = redirect(landing_url(request, attempt.next))
        sessions.begin_as_person(request, response, person)
    except (Unauthenticated, Forbidden, Unavailable) as error:
        response = refuse(request, attempt.next, error)
    response.del_cookie(_cookie_name(state), path=site_url(request, CALLBACK))
    return response


def _relying_party(request: web.Request) -> RelyingParty:
    if (party := request.app.get(sessions.RELYING_PARTY)) is None:
        raise NotFound("this console has no identity provider")
    return party


def _redirect_uri(request: web.Request) -> str:
    return request.app[SERVICE].public_url + CALLBACK


def _cookie_name(state: str) -> str:
    """Each attempt has a cookie of its own, so that two tabs can sign in at once."""
    return f"acl_ledger_attempt_{state[:8]}"
