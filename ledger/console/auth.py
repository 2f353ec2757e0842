"""Signing in and out, and choosing a ledger."""

import re
from urllib.parse import parse_qsl, urlencode

from aiohttp import web

from ledger.api.http.bodies import read_body
from ledger.api.http.request_context import SERVICE
from ledger.console import sessions
from ledger.console.handlers import SESSION, redirect, render_page, signed_in, site_url
from ledger.model.errors import Forbidden, LedgerError, TooLarge, Unauthenticated, Unavailable
from ledger.model.names import SYSTEM_LEDGER
from ledger.service.live_ledger import LiveLedger

MAX_FORM_BYTES = 65_536

_OWN_PAGE = re.compile(r"/ledgers[!-~]*")


async def sign_in_page(request: web.Request) -> web.Response:
    if (code := request.query.get("code")) is None:
        return _sign_in_form(request, request.query.get("next", ""), None)
    if (token := sessions.token_of_link(request.app[SERVICE].signer, code)) is None:
        return refuse(request, "", Unauthenticated("this link has expired, or is for another installation"))
    return await _start_session(request, token, "")


async def sign_in(request: web.Request) -> web.Response:
    sessions.require_own_form(request)
    if request.content_length is None or request.content_length > MAX_FORM_BYTES:
        raise TooLarge(f"the form must state a length of at most {MAX_FORM_BYTES:,} bytes")
    form = dict(parse_qsl((await read_body(request)).decode(errors="replace")))
    return await _start_session(request, form.get("token", "").strip(), form.get("next", ""))


async def sign_out(request: web.Request) -> web.Response:
    sessions.require_own_form(request)
    response = redirect(site_url(request, "/sign-in"))
    try:
        await sessions.revoke(request)
    except Unavailable:
        cause = (
            "this browser is signed out, but the database is away, so a copy of its cookie would still work"
        )
        response = refuse(request, "", Unavailable(cause))
    sessions.clear_cookie(request, response)
    return response


async def home(request: web.Request) -> web.Response:
    """Redirect to the token's only ledger, or else to the list of ledgers."""
    own = [each for each in await _reachable_ledgers(request) if each.name != SYSTEM_LEDGER]
    return redirect(site_url(request, f"/ledgers/{own[0].name}" if len(own) == 1 else "/ledgers"))


async def ledgers(request: web.Request) -> web.Response:
    reached = await _reachable_ledgers(request)
    return render_page(
        request, "ledgers.html", reached=sorted(reached, key=lambda e: e.name == SYSTEM_LEDGER)
    )


async def _reachable_ledgers(request: web.Request) -> list[LiveLedger]:
    service = request.app[SERVICE]
    caller = await signed_in(request)
    await service.loader.load(request[SESSION].reaches)
    await service.refresh(caller, service.system)
    return [each for each in service.ledgers() if request[SESSION].reaches(each.name)]


async def _start_session(request: web.Request, token: str, next: str) -> web.Response:
    service = request.app[SERVICE]
    response = redirect(landing_url(request, next))
    try:
        caller = await service.authenticate(token)
        await service.refresh(caller, service.system)
        caller.require("audit")
        await sessions.begin(request, response, service, token)
    except (Unauthenticated, Forbidden) as error:
        return refuse(request, next, error)
    return response


def landing_url(request: web.Request, next: str) -> str:
    """Return where a sign-in leads: to the page that was wanted, if it is one of the console's."""
    return site_url(request, next if _OWN_PAGE.fullmatch(next) else "/")


def refuse(request: web.Request, next: str, error: LedgerError) -> web.Response:
    return _sign_in_form(request, next, error, error.status)


def _sign_in_form(
    request: web.Request, next: str, refusal: LedgerError | None, status: int = 200
) -> web.Response:
    provider = None
    if (party := request.app.get(sessions.RELYING_PARTY)) is not None:
        # The provider sends the browser back to the public URL, so the attempt's cookie has to be set there.
        query = urlencode({"next": next}, errors="replace")
        url = f"{request.app[SERVICE].public_url}/sign-in/provider?{query}"
        provider = {"label": party.settings.label, "url": url}
    return render_page(request, "sign_in.html", next=next, refusal=refusal, provider=provider, status=status)
