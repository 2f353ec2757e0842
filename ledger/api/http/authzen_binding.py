"""Where AuthZEN's HTTP binding differs from the rest of the API: its paths, and the form of its errors."""

import msgspec
from aiohttp import web

from ledger.api.http.routing import LEDGER
from ledger.wire.ledgers import Problem

ACCESS = f"{LEDGER}/access/v1"
WELL_KNOWN = "/.well-known/authzen-configuration"


def rewrite_error(response: web.StreamResponse) -> None:
    """Turn a problem document into the line of text that AuthZEN expects. Other answers stay as they are."""
    if isinstance(response, web.Response) and response.status >= 400 and isinstance(response.body, bytes):
        response.set_status(authzen_status(response.status))
        response.headers["Content-Type"] = "text/plain; charset=utf-8"
        response.body = msgspec.json.decode(response.body, type=Problem).detail.encode()


def authzen_status(status: int) -> int:
    """Translate a status for AuthZEN, in which any malformed request is a 400."""
    return 400 if status in (415, 422) else status
