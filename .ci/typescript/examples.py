"""Usage: examples.py DIRECTORY. Writes the OpenAPI document there, and the manual's examples as TypeScript.

Each JSON object in the manual becomes a constant of every type whose schema accepts it.
"""

import json
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from jsonschema import Draft202012Validator

from ledger.api.app import declared_routes
from ledger.api.http.openapi import Json, document
from ledger.model.events import EVENT_TYPES

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
MUST_HAVE_EXAMPLES = {"NewLedger", "PermissionGranted", "Decision", "Item", "Evaluation", "Problem"}

PREAMBLE = """
import type { components, operations } from "./api";
type Schemas = components["schemas"];
type Submission = operations["submit_events"]["requestBody"]["content"]["application/json"];

const properties: Schemas["Entity"] = { type: "user", id: "ben", properties: { department: "Sales" } };
// @ts-expect-error The types must still refuse a grant to nobody.
const wrong: Submission = { type: "permission.granted", actor: "user:ann", resource: "plan" };
"""


def objects_in(text: str) -> Iterator[Json]:
    for start in re.finditer(r'\{\s*"', text):
        with suppress(ValueError):
            yield json.JSONDecoder().raw_decode(text, start.start())[0]


def schemas_that_accept(example: Json, components: Json) -> Iterator[str]:
    """Name each schema that fits, and that has every field of the example, as TypeScript demands."""
    closed = {name: each | {"additionalProperties": False} for name, each in components["schemas"].items()}
    for name, schema in closed.items():
        if Draft202012Validator(schema | {"components": {"schemas": closed}}).is_valid(example):
            yield name


def main(directory: Path) -> None:
    openapi = document(list(declared_routes()))
    typed = []
    for page in PAGES:
        for example in objects_in(page.read_text()):
            typed += [(name, example) for name in schemas_that_accept(example, openapi["components"])]
    if missing := MUST_HAVE_EXAMPLES - {name for name, _ in typed}:
        sys.exit(f"the manual has no valid example of {', '.join(sorted(missing))}")
    event_names = {each.__name__ for each in EVENT_TYPES.values()}
    events = [example for name, example in typed if name in event_names]
    lines = [
        PREAMBLE,
        f"const batch: Submission = {json.dumps(events)};",
        *(f'const e{i}: Schemas["{name}"] = {json.dumps(each)};' for i, (name, each) in enumerate(typed)),
    ]
    (directory / "openapi.json").write_text(json.dumps(openapi))
    (directory / "examples.ts").write_text("\n".join(lines))
    print(f"{len(typed)} examples for TypeScript")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
