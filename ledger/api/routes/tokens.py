"""Issuing, listing and revoking tokens."""

import msgspec
from aiohttp import web

from ledger.api.http.parameters import Query, ReadQuery
from ledger.api.http.request_context import RequestContext
from ledger.api.http.routing import Routes
from ledger.service import registry
from ledger.wire.ledgers import IssuedToken, NewToken, TokenInfo, Tokens

routes = Routes()

_new_token = msgspec.json.Decoder(NewToken)


@routes.add("POST", "/v1/tokens", "admin", query=Query, body=NewToken, response=IssuedToken, status=201)
async def issue_token(ctx: RequestContext[Query]) -> IssuedToken:
    """Issue a token. It is shown this once."""
    return await registry.issue_token(ctx.service, ctx.caller, await ctx.body(_new_token))


@routes.add("GET", "/v1/tokens", "admin", response=Tokens)
async def list_tokens(ctx: RequestContext[ReadQuery]) -> Tokens:
    """List the tokens that have not been revoked, oldest first."""
    ctx.caller.require_unbound()
    issued = ctx.service.system.state.tokens.values()
    return Tokens(
        [
            TokenInfo(
                id=token.token_id,
                name=token.name,
                scopes=token.scopes,
                ledger=token.ledger,
                user=token.user,
                expires_at=token.expires_at,
                as_system=token.as_system,
                may_review=token.may_review,
            )
            for token in issued
        ]
    )


@routes.add("DELETE", "/v1/tokens/{id}", "admin", query=Query, status=204)
async def revoke_token(ctx: RequestContext[Query]) -> web.Response:
    """Revoke a token, on every node at once."""
    await registry.revoke_token(ctx.service, ctx.caller, ctx.request.match_info["id"])
    return web.Response(status=204)
