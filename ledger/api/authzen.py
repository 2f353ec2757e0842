"""Each ledger as a policy decision point of the OpenID AuthZEN Authorization API 1.0."""

import msgspec
from aiohttp import web

from ledger.api.call import SERVICE, Call
from ledger.api.questions import reading
from ledger.api.responses import json_response
from ledger.api.routing import LEDGER, At, Query, ReadQuery, Routes
from ledger.model.decoding import decode
from ledger.model.errors import Invalid, LedgerError, NotFound, TooLarge
from ledger.model.names import LEDGER_NAME, quoted
from ledger.service.queries import authzen
from ledger.service.queries.questions import MAX_CHECKS
from ledger.service.service import Service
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
from ledger.wire.ledgers import Problem

routes = Routes()

ACCESS = f"{LEDGER}/access/v1"
WELL_KNOWN = "/.well-known/authzen-configuration"

_LAST_DECISION = {"execute_all": None, "deny_on_first_deny": False, "permit_on_first_permit": True}


class AccessQuery(ReadQuery, kw_only=True):
    """`at` is not read from the request's `context`, which gateways fill with what their callers sent."""

    at: At | None = None


class _Batch(PartialEvaluation):
    """`Evaluations` with its items left undecoded, so that a bad one fails alone."""

    evaluations: list[msgspec.Raw] | None = None
    options: EvaluationOptions | None = None


_evaluation = msgspec.json.Decoder(Evaluation)
_item = msgspec.json.Decoder(PartialEvaluation)
_batch = msgspec.json.Decoder(_Batch)
_subject_search = msgspec.json.Decoder(SubjectSearch)
_resource_search = msgspec.json.Decoder(ResourceSearch)
_action_search = msgspec.json.Decoder(ActionSearch)


@routes.add(
    "POST", f"{ACCESS}/evaluation", "check", query=AccessQuery, body=Evaluation, response=AccessDecision
)
async def evaluation(call: Call[AccessQuery]) -> AccessDecision:
    """May this subject do this to this resource?"""
    return await authzen.evaluate(reading(call), await call.body(_evaluation), call.query.at)


@routes.add(
    "POST", f"{ACCESS}/evaluations", "check", query=AccessQuery, body=Evaluations, response=AccessDecisions
)
async def evaluations(call: Call[AccessQuery]) -> AccessDecisions | AccessDecision:
    """Many evaluations, all at one position. One that fails is denied, with the error in its context."""
    batch = await call.body(_batch)
    if not batch.evaluations:
        return await authzen.evaluate(reading(call), _completed(batch, batch, ""), call.query.at)
    if (count := len(batch.evaluations)) > MAX_CHECKS:
        raise TooLarge(f"evaluations: there are {count:,}, and the limit is {MAX_CHECKS:,} a request")
    asked = [_decoded(item, batch, f"evaluations[{index}]") for index, item in enumerate(batch.evaluations)]
    last = _LAST_DECISION[(batch.options or EvaluationOptions()).evaluations_semantic]
    decisions = []
    for answer in await authzen.evaluate_all(reading(call), asked, call.query.at):
        if isinstance(answer, LedgerError):
            answer = AccessDecision(
                False, {"error": {"status": _status(answer.status), "message": str(answer)}}
            )
        decisions.append(answer)
        if answer.decision is last:
            break
    return AccessDecisions(decisions)


@routes.add(
    "POST", f"{ACCESS}/search/subject", "audit", query=AccessQuery, body=SubjectSearch, response=FoundEntities
)
async def search_subjects(call: Call[AccessQuery]) -> FoundEntities:
    """The known users who may do this to this resource."""
    return await authzen.subjects(reading(call), await call.body(_subject_search), call.query.at)


@routes.add(
    "POST",
    f"{ACCESS}/search/resource",
    "audit",
    query=AccessQuery,
    body=ResourceSearch,
    response=FoundEntities,
)
async def search_resources(call: Call[AccessQuery]) -> FoundEntities:
    """The resources of one kind to which this subject may do this."""
    return await authzen.resources(reading(call), await call.body(_resource_search), call.query.at)


@routes.add(
    "POST", f"{ACCESS}/search/action", "check", query=AccessQuery, body=ActionSearch, response=FoundActions
)
async def search_actions(call: Call[AccessQuery]) -> FoundActions:
    """What this subject may do to this resource."""
    return await authzen.actions(reading(call), await call.body(_action_search), call.query.at)


@routes.add("GET", f"{LEDGER}{WELL_KNOWN}", "check", query=Query, response=PdpMetadata)
async def get_pdp_metadata(call: Call[Query]) -> PdpMetadata:
    """The ledger's AuthZEN endpoints, for clients that append the well-known path to a base URL."""
    return _metadata(call.service, call.ledger.name)


async def discover_pdp(request: web.Request) -> web.Response:
    """A ledger's AuthZEN endpoints. It needs no token, so it does not tell whether the ledger exists."""
    if not LEDGER_NAME.fullmatch(name := request.match_info["ledger"]):
        raise NotFound(f"ledger: there is no ledger {quoted(name)}")
    return json_response(_metadata(request.app[SERVICE], name))


def conform(response: web.StreamResponse) -> None:
    """In AuthZEN an error is a line of text."""
    if isinstance(response, web.Response) and response.status >= 400 and isinstance(response.body, bytes):
        response.set_status(_status(response.status))
        response.headers["Content-Type"] = "text/plain; charset=utf-8"
        response.body = msgspec.json.decode(response.body, type=Problem).detail.encode()


def _status(status: int) -> int:
    return 400 if status in (415, 422) else status


def _decoded(item: msgspec.Raw, defaults: PartialEvaluation, root: str) -> Evaluation | LedgerError:
    try:
        return _completed(decode(bytes(item), _item, root), defaults, f"{root}.")
    except Invalid as error:
        return error


def _completed(item: PartialEvaluation, defaults: PartialEvaluation, prefix: str) -> Evaluation:
    entities = {}
    for field in ("subject", "action", "resource"):
        entities[field] = getattr(item, field) or getattr(defaults, field)
        if entities[field] is None:
            raise Invalid(f"{prefix}{field}: is missing")
    return Evaluation(**entities)


def _metadata(service: Service, ledger: str) -> PdpMetadata:
    """The URLs come from configuration. A request's Host could send clients, and their tokens, anywhere."""
    base, access = (service.public_url + path.format(ledger=ledger) for path in (LEDGER, ACCESS))
    return PdpMetadata(
        policy_decision_point=base,
        access_evaluation_endpoint=f"{access}/evaluation",
        access_evaluations_endpoint=f"{access}/evaluations",
        search_subject_endpoint=f"{access}/search/subject",
        search_resource_endpoint=f"{access}/search/resource",
        search_action_endpoint=f"{access}/search/action",
    )
