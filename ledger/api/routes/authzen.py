"""Each ledger as a policy decision point of the OpenID AuthZEN Authorization API 1.0."""

import msgspec
from aiohttp import web

from ledger.api.http.authzen_binding import ACCESS, WELL_KNOWN, authzen_status
from ledger.api.http.parameters import At, KnownAt, Query, ReadQuery
from ledger.api.http.request_context import JSON, SERVICE, RequestContext, decoded
from ledger.api.http.responses import json_response
from ledger.api.http.routing import LEDGER, Routes
from ledger.model.decoding import decode
from ledger.model.errors import Invalid, LedgerError, NotFound, TooLarge
from ledger.model.names import LEDGER_NAME, quoted
from ledger.service.queries import authzen
from ledger.service.queries.check import MAX_CHECKS
from ledger.service.service import Service
from ledger.turns import in_turns, paced
from ledger.wire.authzen import (
    AccessDecision,
    AccessDecisions,
    ActionSearch,
    Evaluation,
    EvaluationOptions,
    Evaluations,
    FoundActions,
    FoundEntities,
    PartialEvaluation,
    PdpMetadata,
    ResourceSearch,
    SubjectSearch,
)

routes = Routes()

MAX_COMMAS = 1_000_000
_LAST_DECISION = {"execute_all": None, "deny_on_first_deny": False, "permit_on_first_permit": True}


class AccessQuery(ReadQuery, kw_only=True):
    """The parameters of every AuthZEN route.

    `at` is not read from the request's `context`, which gateways fill with what their callers sent.
    """

    at: At | None = None
    known_at: KnownAt | None = None


class _RawEvaluations(PartialEvaluation):
    """`Evaluations` with its items left undecoded, so that a bad one fails alone."""

    evaluations: list[msgspec.Raw] | None = None
    options: EvaluationOptions | None = None


_evaluation = msgspec.json.Decoder(Evaluation)
_item = msgspec.json.Decoder(PartialEvaluation)
_batch = msgspec.json.Decoder(_RawEvaluations)
_subject_search = msgspec.json.Decoder(SubjectSearch)
_resource_search = msgspec.json.Decoder(ResourceSearch)
_action_search = msgspec.json.Decoder(ActionSearch)


@routes.add(
    "POST", f"{ACCESS}/evaluation", "check", query=AccessQuery, body=Evaluation, response=AccessDecision
)
async def evaluation(ctx: RequestContext[AccessQuery]) -> AccessDecision:
    """May this subject do this to this resource?"""
    return await authzen.evaluate(ctx.query_context(), await ctx.body(_evaluation), ctx.query.at)


@routes.add(
    "POST", f"{ACCESS}/evaluations", "check", query=AccessQuery, body=Evaluations, response=AccessDecisions
)
async def evaluations(ctx: RequestContext[AccessQuery]) -> AccessDecisions | AccessDecision:
    """Many evaluations, all at one position. One that fails is denied, with the error in its context."""
    batch = await decoded(await ctx.read(JSON), _decode_batch)
    if not batch.evaluations:
        return await authzen.evaluate(ctx.query_context(), _with_defaults(batch, batch, ""), ctx.query.at)
    if (count := len(batch.evaluations)) > MAX_CHECKS:
        raise TooLarge(f"there are {count:,}, and the limit is {MAX_CHECKS:,} a request", field="evaluations")
    items = enumerate(paced(batch.evaluations, 16))
    asked = await in_turns(lambda: [_decode_item(item, batch, f"evaluations[{at}]") for at, item in items])
    last = _LAST_DECISION[(batch.options or EvaluationOptions()).evaluations_semantic]
    decisions = []
    for answer in await authzen.evaluate_all(ctx.query_context(), asked, ctx.query.at):
        if isinstance(answer, LedgerError):
            error = {"status": authzen_status(answer.status), "message": str(answer)}
            answer = AccessDecision(False, {"error": error})
        decisions.append(answer)
        if answer.decision is last:
            break
    return AccessDecisions(decisions)


@routes.add(
    "POST", f"{ACCESS}/search/subject", "audit", query=AccessQuery, body=SubjectSearch, response=FoundEntities
)
async def search_subjects(ctx: RequestContext[AccessQuery]) -> FoundEntities:
    """The known users who may do this to this resource."""
    return await authzen.subjects(ctx.query_context(), await ctx.body(_subject_search), ctx.query.at)


@routes.add(
    "POST",
    f"{ACCESS}/search/resource",
    "audit",
    query=AccessQuery,
    body=ResourceSearch,
    response=FoundEntities,
)
async def search_resources(ctx: RequestContext[AccessQuery]) -> FoundEntities:
    """The resources of one kind to which this subject may do this."""
    return await authzen.resources(ctx.query_context(), await ctx.body(_resource_search), ctx.query.at)


@routes.add(
    "POST", f"{ACCESS}/search/action", "check", query=AccessQuery, body=ActionSearch, response=FoundActions
)
async def search_actions(ctx: RequestContext[AccessQuery]) -> FoundActions:
    """What this subject may do to this resource."""
    return await authzen.actions(ctx.query_context(), await ctx.body(_action_search), ctx.query.at)


@routes.add("GET", f"{LEDGER}{WELL_KNOWN}", "check", query=Query, response=PdpMetadata)
async def get_pdp_metadata(ctx: RequestContext[Query]) -> PdpMetadata:
    """The ledger's AuthZEN endpoints, for clients that append the well-known path to a base URL."""
    return _metadata(ctx.service, ctx.ledger.name)


async def discover_pdp(request: web.Request) -> web.Response:
    """A ledger's AuthZEN endpoints. It needs no token, so it does not tell whether the ledger exists."""
    name = request.match_info["ledger"]
    if not LEDGER_NAME.fullmatch(name):
        raise NotFound(f"there is no ledger {quoted(name)}", field="ledger")
    return json_response(_metadata(request.app[SERVICE], name))


def _decode_batch(data: bytes) -> _RawEvaluations:
    """An undecoded item can take thirty times the memory of its text, so they are counted first."""
    if data.count(b",") > MAX_COMMAS:
        raise TooLarge(f"has over {MAX_COMMAS:,} commas, and so too many values", field="body")
    return decode(data, _batch)


def _decode_item(item: msgspec.Raw, defaults: PartialEvaluation, root: str) -> Evaluation | LedgerError:
    try:
        return _with_defaults(decode(bytes(item), _item, root), defaults, f"{root}.")
    except Invalid as error:
        return error


def _with_defaults(item: PartialEvaluation, defaults: PartialEvaluation, prefix: str) -> Evaluation:
    entities = {}
    for field in ("subject", "action", "resource"):
        entities[field] = getattr(item, field) or getattr(defaults, field)
        if entities[field] is None:
            raise Invalid("is missing", field=f"{prefix}{field}")
    return Evaluation(**entities)


def _metadata(service: Service, ledger: str) -> PdpMetadata:
    """List a ledger's AuthZEN endpoints.

    The URLs come from configuration. A request's Host could send clients, and their tokens, anywhere.
    """
    base = service.public_url + LEDGER.format(ledger=ledger)
    access = service.public_url + ACCESS.format(ledger=ledger)
    return PdpMetadata(
        policy_decision_point=base,
        access_evaluation_endpoint=f"{access}/evaluation",
        access_evaluations_endpoint=f"{access}/evaluations",
        search_subject_endpoint=f"{access}/search/subject",
        search_resource_endpoint=f"{access}/search/resource",
        search_action_endpoint=f"{access}/search/action",
    )
