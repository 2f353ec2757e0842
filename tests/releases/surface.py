"""The public surface of a release: what a program can be written against.

A surface maps each thing, such as a route, a field or a flag, to its traits. A later release may add
things and traits, and may remove none. For a trait that begins with `needs` it is the other way round:
that is a demand on the program, so it may be dropped, and a thing that exists may gain none.

To pin a release's surface in surfaces/, where the tests find it:

    python -m tests.releases.surface REVISION
"""

import asyncio
import json
import socket
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from tests.releases.release import Release
from tests.support.api import created
from tests.support.postgres import connected

PINNED = Path(__file__).with_name("surfaces")

_WITNESS_KEY = "example.com/witness+b2186cf9+BDtqJ7zOtqQtYqOo0CpvDXNlMhV3HeJDpjrASKGLWdop"
_VIEW_COLUMNS = """
    SELECT table_schema || '.' || table_name, column_name, ordinal_position, udt_name
    FROM information_schema.views JOIN information_schema.columns USING (table_schema, table_name)
    WHERE table_schema NOT IN ('pg_catalog', 'information_schema')
"""


def breaks(pinned, today):
    """List the ways in which `today` would fail a program that was written against `pinned`."""
    found = []
    for thing, traits in pinned.items():
        if thing not in today:
            found.append(f"{thing}: is gone")
            continue
        lost, gained = set(traits) - set(today[thing]), set(today[thing]) - set(traits)
        found += [f"{thing}: lost `{trait}`" for trait in lost if not trait.startswith("needs ")]
        found += [f"{thing}: now {trait}" for trait in gained if trait.startswith("needs ")]
    return sorted(found)


async def surface_of(release, data_dir, database=None):
    """Run a release, and describe it. Without `database`, it runs its own."""
    async with asyncio.TaskGroup() as tasks:
        of_python = tasks.create_task(release.script("python_surface"))
        of_node = tasks.create_task(_describe_node(release, data_dir, database))
    surface = defaultdict(set)
    for thing, traits in [*of_python.result().items(), *of_node.result()]:
        surface[thing].update(traits)
    return {thing: sorted(traits) for thing, traits in sorted(surface.items())}


async def _describe_node(release, data_dir, database):
    """A metric shows its labels only in a sample. So the node gets an event, and a witness that is down."""
    with socket.socket() as witness:
        witness.bind(("127.0.0.1", 0))
        flag = f"{_WITNESS_KEY}@http://127.0.0.1:{witness.getsockname()[1]}"
        async with release.served(data_dir, "--witness", flag, database=database) as server:
            api = server.api
            ledger = await api.new_ledger()
            await ledger.apply(created("ann", "plan"))
            await ledger.get("events")  # This waits for the projector.
            if database is None:
                url = (await release.run("database-url", "--data-dir", data_dir, "--login", "admin")).out
            else:
                url = database.admin
            return [
                *_describe_routes(await api.get("/openapi.json")),
                *_describe_metrics("metric", await api.get("/metrics")),
                *_describe_metrics("metric without a token", await api.using(None).get("/metrics")),
                *await _describe_views(url.strip()),
            ]


def _describe_metrics(kind, text):
    for family in text_string_to_metric_families(text.decode()):
        for sample in family.samples:
            yield f"{kind} {sample.name}", [f"is a {family.type}", *(f"label {x}" for x in sample.labels)]


async def _describe_views(url):
    async with connected(url) as connection:
        columns = await connection.fetch(_VIEW_COLUMNS)
    return [(f"view {view}", [f"column {number}: {name} {type}"]) for view, name, number, type in columns]


def _describe_routes(document):
    schemas = _Schemas(document)
    yield from schemas.describe("problem", {"$ref": "#/components/schemas/Problem"}, is_input=False)
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            yield from _describe_operation(f"route {method.upper()} {path}", operation, schemas)


def _describe_operation(route, operation, schemas):
    for way in operation["security"]:
        yield route, [f"scope {' and '.join(way['token'])}" if way else "is open"]
    for parameter in operation.get("parameters", ()):
        name = f"{parameter['in']} {parameter['name']}"
        yield route, [f"needs {name}"] if parameter.get("required") else []
        yield from schemas.describe(f"{route} {name}", parameter["schema"], is_input=True)

    request = operation.get("requestBody", {})
    yield route, ["needs a body"] if request.get("required") else []
    answers = {status: answer for status, answer in operation["responses"].items() if status < "300"}
    for name, body in {"body": request, **answers}.items():
        yield route, [] if body is request else [f"answers {name}"]
        for media_type, content in body.get("content", {}).items():
            thing = f"{route} {name}" if media_type == "application/json" else f"{route} {name} {media_type}"
            schema = content.get("x-item-schema", content["schema"])
            yield from schemas.describe(thing, schema, is_input=body is request)


class _Schemas:
    """Names each field by the way to it from its route, since the name of a component is not public."""

    def __init__(self, document):
        self._components = document["components"]["schemas"]

    def describe(self, thing, schema, *, is_input, within=()):
        yield thing, []
        if reference := schema.get("$ref"):
            if reference not in within:
                component = self._components[reference.rpartition("/")[2]]
                yield from self.describe(thing, component, is_input=is_input, within=(*within, reference))
            return

        fields = schema.get("properties", {})
        if len(tags := fields.get("type", {}).get("enum", ())) == 1:
            thing += f"({tags[0]})"
        yield thing, list(_schema_traits(schema, is_input))

        parts = [(f"{thing} .{name}", field) for name, field in fields.items()]
        parts += [(thing, choice) for choice in (*schema.get("anyOf", ()), *schema.get("oneOf", ()))]
        parts += [(f"{thing}[]", schema.get(key)) for key in ("items", "additionalProperties")]
        for name, part in parts:
            if isinstance(part, dict):
                yield from self.describe(name, part, is_input=is_input, within=within)


def _schema_traits(schema, is_input):
    """An input may come to take more types and to need fewer fields. For an answer it is the reverse."""
    yield from (f"value {value}" for value in schema.get("enum", ()))
    if type := schema.get("type", "string" if "enum" in schema else None):
        yield f"takes {type}" if is_input else f"needs reading as {type}"
    for name in schema.get("required", ()):
        yield f"needs {name}" if is_input else f"always has {name}"


async def _pin(revision):
    with tempfile.TemporaryDirectory() as source, tempfile.TemporaryDirectory() as data_dir:
        surface = await surface_of(Release.from_git(revision, source), data_dir)
    lines = (f"{json.dumps(thing)}: {json.dumps(traits)}" for thing, traits in surface.items())
    (PINNED / f"{revision}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    asyncio.run(_pin(sys.argv[1]))
