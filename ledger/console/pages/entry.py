"""One entry: what it says, what it changed, its bytes, and the proof that the log holds them."""

import base64

import msgspec
from msgspec import UNSET

from ledger.console.page_context import Context, Page, PageContext
from ledger.model.decoding import convert
from ledger.model.errors import NotFound
from ledger.model.events import Position
from ledger.model.names import quoted
from ledger.proofs.merkle import leaf_hash
from ledger.service.integrity import proving
from ledger.service.queries import history
from ledger.wire.history import Facts, Item
from ledger.wire.ledgers import Receipt


async def show(visit: PageContext) -> Context:
    item = await _item(visit)
    context: Context = {"item": item, "changes": _changes(item), "proof": await _proof(visit, item)}
    if visit.user is None:
        data = (await _receipt(visit, item)).entry
        context |= {"bytes": data.decode(), "leaf": base64.b64encode(leaf_hash(data)).decode()}
    return context


async def file(visit: PageContext, kind: str) -> tuple[str, bytes]:
    """The name and the content of a download."""
    item = await _item(visit)
    name = f"{visit.context.ledger.name}-{item.position}"
    match kind:
        case "bytes":
            return f"{name}.json", (await _receipt(visit, item)).entry
        case "proof":
            return f"{name}.tlog-proof", (await _proof(visit, item)).encode()
        case "receipt":
            return f"{name}.receipt.json", msgspec.json.encode(await _receipt(visit, item))
    raise NotFound(f"there is no download {quoted(kind)}")


async def _item(visit: PageContext) -> Item:
    position = convert(visit.required("position"), Position, "position", from_text=True)
    return await history.item_at(visit.context, position)


async def _proof(visit: PageContext, item: Item) -> str:
    service, ledger = visit.context.service, visit.context.ledger
    return (await proving.proofs(service, ledger, proving.checkpoint(service, ledger), [item.position]))[0]


async def _receipt(visit: PageContext, item: Item) -> Receipt:
    """The bytes cannot be blanked, so a user's token does not get them."""
    visit.context.visibility.require_everything()
    return (await proving.receipts(visit.context.service, visit.context.ledger, [item.position]))[0]


def _changes(item: Item) -> list[tuple[str, str | None, str, str]]:
    """Each field or row that changed: what it is, whose row, and its words before and after."""
    before, after = _words(item.before), _words(item.after)
    return [(*key, before.get(key, ""), after.get(key, "")) for key in before | after]


def _words(facts: Facts | None) -> dict[tuple[str, str | None], str]:
    words: dict[tuple[str, str | None], str] = {}
    if facts is not None:
        for field in ("kind", "name", "parent", "owner", "status", "inherit", "is_member"):
            if (value := getattr(facts, field)) not in (UNSET, None):
                label = {"inherit": "Inherits", "is_member": "A member"}.get(field, field.capitalize())
                words[label, None] = value if isinstance(value, str) else "yes" if value else "no"
        for row in facts.acl or ():
            words["Row of", row.principal] = ", ".join([*row.allow, *(f"not {each}" for each in row.deny)])
    return words


PAGE = Page("entry", "entry.html", "position", show)
PAGES = [PAGE]
