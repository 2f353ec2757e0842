"""The document covers every route, is valid, and is true of what the service answers."""

import asyncio
import json
import random
import re
from collections import Counter
from datetime import UTC, datetime
from importlib.metadata import version

import jsonschema
import msgspec
import pytest
import requests
import schemathesis
from hypothesis import HealthCheck, Phase, given, seed, settings
from schemathesis import GenerationMode, checks

from ledger.api.app import create_app
from ledger.demo import data

CASES_PER_OPERATION_AND_MODE = 8
ENDLESS = "/v1/ledgers/{ledger}/events/stream"

# Random text names nothing, and would reach only the errors. So most of it is replaced with these.
USERS = ["user:ben", "user:kit", "user:ada"]
RESOURCES = ["/finance", "/finance/payroll", "/engineering/atlas", "/website"]
REAL = {
    **dict.fromkeys(["actor", "principal", "member", "owner", "user"], USERS),
    **dict.fromkeys(["resource", "under", "subtree", "parent", "source"], RESOURCES),
    **dict.fromkeys(["at", "from", "to", "position", "after", "before"], ("1", "60", "140", "200")),
    **dict.fromkeys(["since", "until"], ("2000-01-01T00:00:00Z", "2999-01-01T00:00:00Z")),
    "action": ["read", "share", "create"],
    "group": ["group:staff"],
    "ledger": [data.LEDGER],
    "path": ["0/000", "entries/000"],
    "projection": ["history"],
    "rules": ["standard", "irods"],
}
REAL_ENTITIES = {
    "subject": {"type": "user", "id": "ben"},
    "action": {"name": "read"},
    "resource": {"type": "folder", "id": "/engineering"},
}


@pytest.fixture(scope="module")
async def document(api):
    return await api.using(None).get("/openapi.json")


def operations(document):
    return {(m.upper(), path): each for path, item in document["paths"].items() for m, each in item.items()}


async def test_the_document_has_exactly_the_routes_of_the_router(shared_node, document):
    routes = create_app(shared_node.service).router.routes()
    served = {(route.method, route.resource.canonical) for route in routes if route.method != "HEAD"}
    assert operations(document).keys() == served


def test_the_document_is_valid(document):
    schemathesis.openapi.from_dict(document).validate()
    for schema in document["components"]["schemas"].values():
        jsonschema.Draft202012Validator.check_schema(schema)
    for kind, name in re.findall(r'"#/components/(\w+)/([^"]+)"', json.dumps(document)):
        assert name in document["components"][kind]
    assert (document["openapi"], document["info"]["version"]) == ("3.1.0", version("acl-ledger"))


def test_names_are_fit_for_a_generated_client(document):
    ids = Counter(each["operationId"] for each in operations(document).values())
    assert [id for id, count in ids.items() if count > 1 or id.startswith("_")] == []
    assert [name for name in document["components"]["schemas"] if not name.isalnum()] == []
    assert [key for key, each in operations(document).items() if not each["summary"]] == []


async def test_a_route_needs_a_token_if_and_only_if_the_document_says_so(api, document):
    for (method, path), operation in operations(document).items():
        reply = await api.using(None).call(method, re.sub(r"\{\w+\}", "system", path))
        assert reply.status == (200 if {} in operation["security"] else 401), path


def realistic(value, chance):
    if isinstance(value, list):
        return [realistic(each, chance) for each in value]
    if not isinstance(value, dict):
        return value
    changed = {}
    for key, each in value.items():
        if chance.random() < 0.05:
            changed[key] = each
        elif isinstance(each, dict) and key in REAL_ENTITIES:
            changed[key] = each | REAL_ENTITIES[key]
        elif isinstance(each, str | int) and key in REAL:
            changed[key] = chance.choice(REAL[key])
        elif key not in ("cursor", "token"):
            changed[key] = realistic(each, chance)
    return changed


def fuzz(document, url, token):
    """Send generated requests to every operation, and return those that gave a success."""
    schema, succeeded = schemathesis.openapi.from_dict(document), set()
    wanted = [
        checks.not_a_server_error,
        checks.status_code_conformance,
        checks.content_type_conformance,
        checks.response_schema_conformance,
    ]

    def exercise(operation, mode, session):
        @seed(8470)
        @settings(
            max_examples=CASES_PER_OPERATION_AND_MODE,
            phases=[Phase.generate],
            database=None,
            deadline=None,
            suppress_health_check=list(HealthCheck),
        )
        @given(operation.as_strategy(generation_mode=mode))
        def conforms(case):
            chance = random.Random(repr((case.path_parameters, case.query, case.body)))
            if mode is GenerationMode.POSITIVE:
                case.query, case.body = realistic(case.query, chance), realistic(case.body, chance)
            case.path_parameters = realistic(case.path_parameters, chance)
            headers = {"Authorization": f"Bearer {token}"}
            response = case.call(url, session=session, headers=headers, allow_redirects=False)
            case.validate_response(response, checks=wanted)
            if response.status_code < 300:
                succeeded.add((operation.method.upper(), operation.path))

        conforms()

    with requests.Session() as session:
        session.trust_env = False
        for operation in (each.ok() for each in schema.get_all_operations()):
            if operation.path != ENDLESS:
                exercise(operation, GenerationMode.POSITIVE, session)
                if operation.query or operation.body:
                    exercise(operation, GenerationMode.NEGATIVE, session)
    return succeeded


@pytest.mark.slow
async def test_generated_requests_get_only_the_answers_that_the_document_describes(node, document):
    ledger = await node.api.new_ledger(data.LEDGER, rules=data.RULES, mode=data.MODE)
    await ledger.submit(*msgspec.to_builtins(data.year_of_events(datetime.now(UTC).date())))
    succeeded = await asyncio.to_thread(fuzz, document, node.api.url, node.api.token)
    assert len(succeeded) > 0.75 * len(operations(document)), "the requests met little but errors"
