"""One entry: what it says, what it changed, its bytes, and the proof that the log holds them."""

import base64

import msgspec
from msgspec import UNSET

from ledger.console.moments import minute
from ledger.console.page_context import Page, PageContext, TemplateValues
from ledger.model.decoding import convert
from ledger.model.errors import NotFound, Unavailable
from ledger.model.events import Position
from ledger.model.names import quoted
from ledger.proofs.merkle import leaf_hash
from ledger.service.integrity import proving
from ledger.service.queries import history
from ledger.wire.history import Facts, Item
from ledger.wire.ledgers import Receipt
from ledger.wire.questions import LaterRights, ShownRow


async def show(ctx: PageContext) -> TemplateValues:
    item = await _restated(ctx, await _item(ctx))
    values: TemplateValues = {"item": item, "changes": _changes(item), "proof": await _proof(ctx, item)}
    if ctx.user is None:
        data = (await _receipt(ctx, item)).entry
        values |= {"bytes": data.decode(), "leaf": base64.b64encode(leaf_hash(data)).decode()}
    return values


async def file(ctx: PageContext, kind: str) -> tuple[str, bytes]:
    """Return the name and the content of a download."""
    item = await _item(ctx)
    name = f"{ctx.query_context.ledger.name}-{item.position}"
    match kind:
        case "bytes":
            return f"{name}.json", (await _receipt(ctx, item)).entry
        case "proof":
            return f"{name}.tlog-proof", (await _proof(ctx, item)).encode()
        case "receipt":
            return f"{name}.receipt.json", msgspec.json.encode(await _receipt(ctx, item))
    raise NotFound(f"there is no download {quoted(kind)}")


async def _item(ctx: PageContext) -> Item:
    position = convert(ctx.required("position"), Position, "position", from_text=True)
    return await history.item_at(ctx.query_context, position)


async def _restated(ctx: PageContext, item: Item) -> Item:
    """Add an entry's verdict in order of time, if that can be had."""
    if not ctx.has_late or item.position > ctx.known_at:
        return item
    try:
        return await history.item_at(ctx.as_known, item.position, restate=True)
    except Unavailable:
        ctx.lacks_verdicts = True
        return item


async def _proof(ctx: PageContext, item: Item) -> str:
    service = ctx.query_context.service
    ledger = ctx.query_context.ledger
    return (await proving.proofs(service, ledger, proving.checkpoint(service, ledger), [item.position]))[0]


async def _receipt(ctx: PageContext, item: Item) -> Receipt:
    """Fetch the entry's bytes and their proof.

    The bytes cannot be blanked, so a user's token does not get them.
    """
    ctx.query_context.visibility.require_everything()
    return (await proving.receipts(ctx.query_context.service, ctx.query_context.ledger, [item.position]))[0]


def _changes(item: Item) -> list[tuple[str, str | None, str, str]]:
    """List each field or row that changed: what it is, whose row, and its words before and after."""
    before = _words(item.before)
    after = _words(item.after)
    return [(*key, before.get(key, ""), after.get(key, "")) for key in before | after]


def _words(facts: Facts | None) -> dict[tuple[str, str | None], str]:
    words: dict[tuple[str, str | None], str] = {}
    if facts is not None:
        for field in ("kind", "name", "parent", "owner", "status", "inherit", "is_member"):
            if (value := getattr(facts, field)) not in (UNSET, None):
                label = {"inherit": "Inherits", "is_member": "A member"}.get(field, field.capitalize())
                words[label, None] = value if isinstance(value, str) else "yes" if value else "no"
        for row in facts.acl or ():
            words["Row of", row.principal] = ", then ".join([_rights(row), *map(_rights, row.then)])
    return words


def _rights(rights: ShownRow | LaterRights) -> str:
    listed = ", ".join([*rights.allow, *(f"not {each}" for each in rights.deny)])
    return listed if rights.expires_at is None else f"{listed} until {minute(rights.expires_at)}"


PAGE = Page("entry", "entry.html", "position", show)
PAGES = [PAGE]
