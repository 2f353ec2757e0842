"""Templates into responses. Everything is escaped, and the browser is told to run nothing inline."""

import re
import zlib
from importlib.resources import files
from typing import Any, get_args

from aiohttp import web
from jinja2 import Environment, PackageLoader, StrictUndefined
from msgspec.structs import asdict, replace

from ledger.api.http.responses import HEADERS as API_HEADERS
from ledger.console import access_path, moments
from ledger.exporting.sentences import Name, counted, sentence_parts
from ledger.model.entries import Outcome
from ledger.model.errors import LedgerError
from ledger.model.events import EVENT_TYPES, type_of
from ledger.model.invisible import spelled_out
from ledger.turns import paced
from ledger.wire.history import Item
from ledger.wire.shown_rows import shown_row

HEADERS = API_HEADERS | {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
}

_MEDIA_TYPES = {"css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_STATIC = {file.name: file.read_bytes() for file in (files(__package__) / "static").iterdir()}
# What a form sends back. Users' quotes are escaped, so only a template can write this.
_FORM_VALUE = re.compile(r'( value="[^"]*")')
_FIELDS_OF_NO_FORM = ("Authorization", "id", "ledger", "position", "resource")
_SENTENCE_OPENINGS = ("there ", "the ", "this ", "a ")


def render(template: str, status: int = 200, /, **context: Any) -> web.Response:
    page = "".join(paced(_templates.get_template(template).generate(context)))
    body = _legible(page).encode(errors="replace")
    return web.Response(body=body, status=status, content_type="text/html", charset="utf-8", headers=HEADERS)


async def static_file(request: web.Request) -> web.Response:
    """Serve a static file. Its URL changes with its content, so it may be cached for ever."""
    name = request.match_info["name"]
    if (body := _STATIC.get(name)) is None:
        raise web.HTTPNotFound
    headers = HEADERS | {"Cache-Control": "public, max-age=31536000, immutable"}
    media_type = _MEDIA_TYPES[name.rpartition(".")[2]]
    return web.Response(body=body, content_type=media_type, charset="utf-8", headers=headers)


def _static_path(name: str) -> str:
    return f"/static/{name}?v={zlib.crc32(_STATIC[name]):x}"


def _legible(page: str) -> str:
    """Spell out the invisible characters of a whole page, so that no template can forget to."""
    parts = _FORM_VALUE.split(page)
    parts[::2] = [spelled_out(part, _code_point, keep="\t\n\r") for part in parts[::2]]
    return "".join(parts)


def _code_point(character: str) -> str:
    return f"[U+{ord(character):04X}]"


def _elided(name: str) -> str:
    """Shorten a long name in the middle, since long ids tend to differ at the end."""
    return name if len(name) <= 100 else f"{name[:45]}…{name[-45:]}"


def _plainly(error: object) -> str:
    """Make a sentence of an error or a message of the service."""
    if isinstance(error, LedgerError) and _reads_without_field(error):
        error = error.cause
    text = str(error)
    return text[:1].upper() + text[1:] + ("" if text.endswith(".") else ".")


def _reads_without_field(error: LedgerError) -> bool:
    """Tell whether the field is one that no form has, and the cause is a sentence without it."""
    return error.field in _FIELDS_OF_NO_FORM and error.cause.startswith(_SENTENCE_OPENINGS)


def _restated(item: Item) -> Item:
    """Give an entry the verdict that it has in order of time."""
    return item if item.restated is None else replace(item, **asdict(item.restated))


def _within(id: str, container: str | None) -> str:
    """Shorten an id as it reads beside its container: `/a/b` in `/a` is `b`."""
    return (container and id.removeprefix(container.removesuffix("/") + "/")) or id


_templates = Environment(
    loader=PackageLoader(__package__),
    autoescape=True,
    undefined=StrictUndefined,
    auto_reload=False,
    trim_blocks=True,
    lstrip_blocks=True,
)
_templates.globals |= {
    "static": _static_path,
    "shown_row": shown_row,
    "EVENT_TYPES": EVENT_TYPES,
    "OUTCOMES": get_args(Outcome),
}
_templates.filters |= {
    "ago": moments.ago,
    "counted": counted,
    "day": moments.day,
    "elided": _elided,
    "first_link": access_path.first_link,
    "minute": moments.minute,
    "number": "{:,}".format,
    "plainly": _plainly,
    "restated": _restated,
    "route": access_path.route_of_holding,
    "sentence_parts": sentence_parts,
    "short": lambda id: Name(id).short,
    "step_parts": access_path.step_parts,
    "type_of": type_of,
    "typed": moments.as_typed,
    "within": _within,
}
