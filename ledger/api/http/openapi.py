"""The OpenAPI 3.1 document, made from the routes' declarations and their msgspec types."""

import inspect
import re
from collections.abc import Sequence
from functools import cache
from importlib.metadata import version
from typing import Any

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from ledger.api.http.authzen_binding import ACCESS, WELL_KNOWN
from ledger.api.http.base_path import base_path
from ledger.api.http.request_context import JSON, SERVICE
from ledger.api.http.responses import REQUEST_ID, json_response
from ledger.api.http.routing import LEDGER, Route
from ledger.model.events import MAX_POSITION, Event
from ledger.model.names import LEDGER_NAME
from ledger.wire.authzen import AccessDecision, AccessDecisions, PdpMetadata
from ledger.wire.ledgers import Problem, Results

Json = dict[str, Any]

PROBLEM = "application/problem+json"
TEXT = "text/plain"

_PLACEHOLDER = re.compile(r"\{(\w+)[^}]*\}")
_STRING = {"type": "string"}
_PATH_PARAMETERS: dict[str, Json] = {
    "ledger": {"type": "string", "pattern": f"^{LEDGER_NAME.pattern}$"},
    "position": {"type": "integer", "minimum": 0, "maximum": MAX_POSITION},
    "review": {"type": "integer", "minimum": 1},
}
_ERRORS = {
    400: "The request cannot be read.",
    401: "The token is missing, unknown, revoked or expired.",
    403: "The token does not reach this far, or the event was refused as forbidden.",
    404: "There is no such thing, or none that the token may see.",
    408: "The body came too slowly.",
    409: "The present state does not permit it.",
    413: "The request is past a stated limit.",
    415: "The body has the wrong media type.",
    422: "The input is invalid. Nothing was logged.",
    429: "The node is too busy. Nothing was logged; try again after `Retry-After`.",
    431: "The headers are too long.",
    503: "No trustworthy answer can be given now. A write may have been logged; send it again with its id.",
}
_NOT_FOR_GET = {408, 409, 415}
_NOT_FOR_AUTHZEN = {409, 415, 422, 431}


def handler_for(routes: Sequence[Route]) -> Handler:
    """The handler of /openapi.json. It makes the document when that is first asked for."""
    made = cache(lambda: document(routes))

    async def get_openapi(request: web.Request) -> web.Response:
        base = base_path(request.app[SERVICE])
        return json_response(made() | ({"servers": [{"url": base}]} if base else {}))

    return get_openapi


def document(routes: Sequence[Route]) -> Json:
    """Build the OpenAPI document.

    Types stand in it as `_TypeSchema`, until all their schemas are made at once and can share components.
    """
    paths: dict[str, Json] = {}
    for route in routes:
        path = _PLACEHOLDER.sub(r"{\1}", route.path)
        paths.setdefault(path, {})[route.method.lower()] = _operation(route)
    _add_special_cases(paths)
    paths |= _unauthenticated_routes()
    schemas = _make_schemas(paths)
    return {
        "openapi": "3.1.0",
        "info": {
            "title": "acl-ledger",
            "summary": "An append-only, verifiable audit ledger for permissions.",
            "version": version("acl-ledger"),
        },
        "paths": paths,
        "components": {
            "schemas": dict(sorted(schemas.items())),
            "responses": {
                f"Problem{status}": _response(text, PROBLEM, {"$ref": "#/components/schemas/Problem"})
                for status, text in _ERRORS.items()
            },
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


class _TypeSchema(dict[str, Any]):
    """The schema of a type. It is empty until `_make_schemas` fills it."""

    def __init__(self, type: object) -> None:
        self.type = type


def _operation(route: Route) -> Json:
    summary, _, details = (inspect.getdoc(route.handler) or "").partition("\n\n")
    subject = route.handler.__module__.rpartition(".")[2]
    operation: Json = {
        "operationId": route.operation_id,
        "tags": [subject],
        "summary": " ".join(summary.split()),
        "description": f"{details}\n\nNeeds the scope `{route.scope}`.".strip(),
        "security": [{"token": [route.scope]}],
        "parameters": [*_path_parameters(route.path), *_query_parameters(route)],
        "responses": {str(route.status): _success(route), **_failures(route)},
    }
    if route.body is not None:
        operation["requestBody"] = {"required": True, "content": {JSON: {"schema": _TypeSchema(route.body)}}}
    if route.path.startswith(ACCESS):
        operation["parameters"].append(_header(REQUEST_ID, "It is returned with the answer."))
    return operation


def _path_parameters(path: str) -> list[Json]:
    return [
        {"name": name, "in": "path", "required": True, "schema": _PATH_PARAMETERS.get(name, _STRING)}
        for name in _PLACEHOLDER.findall(path)
    ]


def _query_parameters(route: Route) -> list[Json]:
    query = msgspec.json.schema(route.query)["$defs"][route.query.__name__]
    parameters = []
    for name, schema in query["properties"].items():
        if "anyOf" in schema:  # A parameter can be left out, but it cannot be null.
            (schema,) = (each for each in schema["anyOf"] if each != {"type": "null"})
        described = {"description": schema.pop("description")} if "description" in schema else {}
        required = name in query["required"]
        parameters.append({"name": name, "in": "query", "required": required, **described, "schema": schema})
    return sorted(parameters, key=lambda parameter: not parameter["required"])


def _header(name: str, description: str) -> Json:
    return {"name": name, "in": "header", "description": description, "schema": _STRING}


def _response(description: str, media_type: str, schema: Json) -> Json:
    return {"description": description, "content": {media_type: {"schema": schema}}}


def _success(route: Route) -> Json:
    if route.status == 204:
        return {"description": "Done."}
    if route.media_type == JSON:
        return _response("The answer.", JSON, _TypeSchema(route.response))
    if route.response is None:
        return _response("The answer.", route.media_type, _STRING if route.media_type == TEXT else {})
    # OpenAPI 3.1 cannot give the schema of a stream's items, so that goes in an extension.
    stream = {"schema": _STRING, "x-item-schema": _TypeSchema(route.response)}
    return {"description": f"A stream of `{route.response.__name__}`.", "content": {route.media_type: stream}}


def _failures(route: Route) -> Json:
    if route.path.startswith(ACCESS):
        statuses = sorted(_ERRORS.keys() - _NOT_FOR_AUTHZEN)
        return {str(status): _response(_ERRORS[status], TEXT, _STRING) for status in statuses}
    statuses = sorted(_ERRORS.keys() - (_NOT_FOR_GET if route.method == "GET" else set()))
    return {str(status): _problem(status) for status in statuses}


def _problem(status: int) -> Json:
    return {"$ref": f"#/components/responses/Problem{status}"}


def _add_special_cases(paths: dict[str, Json]) -> None:
    """Add the headers, bodies and responses that a route's declaration cannot express."""
    submit = paths[f"{LEDGER}/events"]["post"]
    submit["parameters"].append(
        _header("Idempotency-Key", "A single event's `id`. In a batch, an event with no id gets KEY#INDEX.")
    )
    submit["requestBody"]["content"]["application/jsonl"] = {
        "schema": _STRING,
        "x-item-schema": _TypeSchema(Event),
    }
    submit["responses"]["200"] = _response("The results of a batch, in order.", JSON, _TypeSchema(Results))

    stream = paths[f"{LEDGER}/events/stream"]["get"]
    stream["parameters"].append(_header("Last-Event-ID", "The position after which to go on."))

    evaluations = paths[f"{ACCESS}/evaluations"]["post"]
    either = {"anyOf": [_TypeSchema(AccessDecisions), _TypeSchema(AccessDecision)]}
    evaluations["responses"]["200"] = _response("One decision, if there was no list.", JSON, either)


def _unauthenticated_routes() -> dict[str, Json]:
    """Describe the routes that need no token."""

    def get(path: str, id: str, summary: str, media_type: str, schema: Json, *failures: int) -> Json:
        operation = {
            "operationId": id,
            "tags": ["open"],
            "summary": summary,
            "security": [{}],
            "parameters": _path_parameters(path),
            "responses": {"200": _response("The answer.", media_type, schema)}
            | {str(status): _problem(status) for status in failures},
        }
        return {path: {"get": operation}}

    anything = {"type": "object"}
    discovery = WELL_KNOWN + LEDGER
    paths = (
        get("/healthz", "alive", "Is the process alive?", JSON, anything)
        | get("/readyz", "ready", "Is the node able to serve?", JSON, anything, 503)
        | get("/metrics", "metrics", "Metrics for Prometheus.", TEXT, _STRING)
        | get("/openapi.json", "openapi", "This document.", JSON, anything)
        | get(discovery, "discover_pdp", "A ledger's AuthZEN endpoints.", JSON, _TypeSchema(PdpMetadata), 404)
    )
    for path in ("/readyz", "/metrics"):
        paths[path]["get"]["description"] = (
            "It names ledgers only to an unbound token with the scope `audit`."
        )
        paths[path]["get"]["security"] = [{}, {"token": ["audit"]}]
    return paths


def _make_schemas(paths: Json) -> Json:
    """Fill every `_TypeSchema` in the paths, and return the components to which they refer."""
    empty = [value for value in _all_within(paths, _TypeSchema(Problem)) if isinstance(value, _TypeSchema)]
    schemas, components = msgspec.json.schema_components(
        [each.type for each in empty], ref_template="#/components/schemas/{name}"
    )
    for each, schema in zip(empty, schemas, strict=True):
        each.update(schema)
    for component in components.values():
        _mark_times(component["properties"])
        _describe_defaults(component["properties"])
    for value in _all_within(paths, components):
        if value == {"type": "object"}:  # Generators would take this for an object that must be empty.
            value["additionalProperties"] = True
    return components


def _all_within(*documents: Json) -> list[Any]:
    """List the documents and every value in them, at any depth."""
    found: list[Any] = list(documents)
    for value in found:
        found += value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return found


def _describe_defaults(properties: Json) -> None:
    """Give each field's default in words, and not as `default`.

    Generators such as openapi-typescript take a field with a `default` to be always there. Ours may be left
    out, of a request and of an answer.
    """
    for schema in properties.values():
        if (default := schema.pop("default", None)) is not None:
            sentence = f"If left out, `{msgspec.json.encode(default).decode()}`."
            schema["description"] = f"{sentence} {schema.get('description', '')}".strip()


def _mark_times(properties: Json) -> None:
    """Give each time the format `date-time`.

    msgspec gives the format only to a time that is declared to have a zone. All of ours have one.
    """
    for name, schema in properties.items():
        for choice in schema.get("anyOf", [schema]):
            if name.endswith("_at") and choice.get("type") == "string":
                choice["format"] = "date-time"
