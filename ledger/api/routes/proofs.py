"""The log in the formats of C2SP: checkpoints, tiles and proofs."""

import re
from typing import Annotated

from aiohttp import hdrs, web
from msgspec import Meta

from ledger.api.http.parameters import ReadQuery
from ledger.api.http.request_context import RequestContext
from ledger.api.http.responses import HEADERS
from ledger.api.http.routing import LEDGER, Routes
from ledger.model.errors import Forbidden, NotFound
from ledger.model.names import quoted
from ledger.proofs.tiles import parse_path
from ledger.service.integrity import proving
from ledger.wire.witnesses import WitnessInfos

routes = Routes()

TEXT = "text/plain"
BINARY = "application/octet-stream"

# A tile never changes, but it was given to one token: no shared cache may keep it.
_TILE_HEADERS = HEADERS | {
    "Cache-Control": "private, max-age=31536000, immutable",
    "Vary": "Authorization, Accept-Encoding",
}
_ACCEPTS_GZIP = re.compile(r"(^|,)\s*gzip\s*(,|$|;\s*q=(1|0\.0*[1-9]))", re.IGNORECASE)


class CheckpointQuery(ReadQuery, kw_only=True):
    witnessed: Annotated[bool, Meta(description="Use the last checkpoint that a witness has cosigned")] = (
        False
    )


class ProofQuery(CheckpointQuery, kw_only=True):
    position: Annotated[int, Meta(ge=0)]


@routes.add("GET", f"{LEDGER}/log/checkpoint", "audit", query=CheckpointQuery, media_type=TEXT)
async def get_checkpoint(ctx: RequestContext[CheckpointQuery]) -> web.Response:
    """The signed checkpoint, with any cosignatures that it has."""
    return _text(proving.checkpoint(ctx.service, ctx.ledger, witnessed=ctx.query.witnessed))


@routes.add("GET", f"{LEDGER}/log/tile/{{path:.+}}", "audit", media_type=BINARY)
async def get_tile(ctx: RequestContext[ReadQuery]) -> web.Response:
    """A tile of hashes, such as `0/005` or `1/000.p/7`, or a bundle of entries, such as `entries/005`.

    A token that is bound to a user gets no bundles.
    """
    path = f"tile/{ctx.request.match_info['path']}"
    if path.startswith("tile/entries/") and ctx.caller.user is not None:
        raise Forbidden(
            "a token that is bound to a user cannot read the log's entries", field="Authorization"
        )
    if (named := parse_path(path)) is None:
        raise NotFound(f"{quoted(path)} is not the name of a tile", field="path")
    tile, is_bundle = named
    read = proving.bundle if is_bundle else proving.tile
    data = await read(ctx.service, ctx.ledger, tile)
    response = web.Response(body=data, content_type=BINARY, headers=_TILE_HEADERS)
    if is_bundle and _ACCEPTS_GZIP.search(ctx.request.headers.get(hdrs.ACCEPT_ENCODING, "")):
        response.enable_compression(web.ContentCoding.gzip)
    return response


@routes.add("GET", f"{LEDGER}/proof", "audit", query=ProofQuery, media_type=TEXT)
async def get_proof(ctx: RequestContext[ProofQuery]) -> web.Response:
    """A tlog-proof that the log holds the entry at this position."""
    note = proving.checkpoint(ctx.service, ctx.ledger, witnessed=ctx.query.witnessed)
    (proof,) = await proving.proofs(ctx.service, ctx.ledger, note, [ctx.query.position])
    return _text(proof.encode())


@routes.add("GET", f"{LEDGER}/witnesses", "audit", response=WitnessInfos)
async def list_witnesses(ctx: RequestContext[ReadQuery]) -> WitnessInfos:
    """How far each witness is behind, as this node knows it."""
    return WitnessInfos(ctx.service.witnesses.describe(ctx.ledger))


def _text(body: bytes) -> web.Response:
    return web.Response(body=body, content_type=TEXT, charset="utf-8", headers=HEADERS)
