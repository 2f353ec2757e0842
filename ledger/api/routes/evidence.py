"""Evidence: an answer with its entries and their proofs, as one signed file."""

from typing import Annotated

import msgspec
from aiohttp import hdrs, web
from msgspec import Meta

from ledger.api.http.parameters import At, KnownAt, Since, WithNames
from ledger.api.http.request_context import RequestContext
from ledger.api.http.responses import HEADERS
from ledger.api.http.routing import LEDGER, Routes
from ledger.api.routes.proofs import CheckpointQuery
from ledger.service.evidence.making import make_evidence
from ledger.wire.evidence import FORMS

routes = Routes()

ZIP = "application/zip"

_NOT_OF_THE_SUBJECT = ("subject", "known_at", "names", "witnessed", "consistency")


class EvidenceQuery(CheckpointQuery, kw_only=True):
    subject: Annotated[str, Meta(description=f"One of {', '.join(FORMS)}")]
    principal: str | None = None
    action: str | None = None
    resource: str | None = None
    under: str | None = None
    kind: str | None = None
    review: Annotated[int, Meta(ge=1)] | None = None
    from_: At | None = msgspec.field(name="from", default=None)
    since: Since | None = None
    at: At | None = None
    known_at: KnownAt | None = None
    names: WithNames = False


@routes.add("GET", f"{LEDGER}/evidence", "audit", query=EvidenceQuery, media_type=ZIP)
async def get_evidence(ctx: RequestContext[EvidenceQuery]) -> web.Response:
    """A signed file with a page, the CSV, the cited entries, their proofs and the checkpoint.

    Each subject takes the parameters of its own route. A token that is bound to a user gets none.
    """
    query = ctx.query
    parameters = {
        name: str(value)
        for name, value in msgspec.to_builtins(query).items()
        if value is not None and name not in _NOT_OF_THE_SUBJECT
    }
    name, data = await make_evidence(
        ctx.query_context(), query.subject, parameters, names=query.names, witnessed=query.witnessed
    )
    return zip_response(name, data)


def zip_response(name: str, data: bytes) -> web.Response:
    headers = HEADERS | {hdrs.CONTENT_DISPOSITION: f'attachment; filename="{name}"'}
    return web.Response(body=data, content_type=ZIP, headers=headers)
