"""An entry as a sentence: "ann gave lab write on /Projects/atlas; before: read"."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from msgspec import UNSET

from ledger.model.events import AclRow
from ledger.model.names import ANONYMOUS, AUTHENTICATED, EVERYONE, SYSTEM, is_group, is_user
from ledger.wire.history import Facts, Item
from ledger.wire.questions import ShownRow

MAX_NAMED_ROWS = 3


class Name(NamedTuple):
    """A resource or a principal within a sentence, which a page can make a link."""

    id: str

    @property
    def short(self) -> str:
        """A user or a group without its prefix, unless it could then pass for something else."""
        bare = self.id.partition(":")[2]
        passes = bare.casefold() in (SYSTEM, ANONYMOUS, AUTHENTICATED, EVERYONE) or ":" in bare or " " in bare
        return bare if (is_user(self.id) or is_group(self.id)) and not passes else self.id


Parts = list[str | Name]

_PAST = {"give": "gave", "deny": "denied", "take": "took", "copy": "copied", "set": "set"}


def sentence(item: Item, *, short: bool = False) -> str:
    """Plain text, not escaped for any medium. With `short`, users and groups lose their prefix."""
    return "".join(
        part if isinstance(part, str) else part.short if short else part.id for part in sentence_parts(item)
    )


def sentence_parts(item: Item) -> Parts:
    """The pieces of the sentence, with the spaces between them. It does not tell the outcome's reason."""
    verb, rest = _deed(item)
    done = f"tried to {verb}" if item.outcome == "refused" else _PAST.get(verb, f"{verb.removesuffix('e')}ed")
    parts: Parts = [Name(item.actor), f" {done} ", *rest]
    if item.recursive:
        parts.append(f" ({item.reached:,} more reached)" if item.reached else " (recursive)")
    if (before := (item.here or item).before) is not None and (earlier := _earlier(item, before)):
        parts += ["; before, here: " if item.here else "; before: ", *earlier]
    return parts


def _deed(item: Item) -> tuple[str, Parts]:
    i, it = item, Name(item.resource or item.group or "")
    match item.type:
        case "resource.created":
            return "create", [f"{i.kind} ", it, *_if(" in ", i.parent), *_if(" for ", i.owner)]
        case "resource.copied":
            return "copy", [*_if("", i.source), " to ", it, *_if(" in ", i.parent)]
        case "draft.created":
            return "create", ["draft ", it, *_if(" of ", i.source), *_if(" in ", i.parent)]
        case "resource.renamed":
            return "rename", [it, f" to {i.name}"]
        case "resource.moved":
            return "move", [it, *_if(" to ", i.parent)]
        case "resource.updated":
            return "edit", [it]
        case "resource.deleted":
            return "delete", [it]
        case "resource.published":
            return "publish", [it]
        case "owner.changed":
            return "hand", [it, *_if(" over to ", i.owner)]
        case "permission.granted" if not i.allow:
            return "deny", [*_if("", i.principal), f" {_listed(i.deny)} on ", it]
        case "permission.granted":
            return "give", [*_if("", i.principal), f" {_rights(i)} on ", it]
        case "permission.revoked":
            return "take", [f"{_listed(i.rights or ['all rights'])} on ", it, *_if(" from ", i.principal)]
        case "acl.replaced":
            return "set", ["the ACL of ", it, " to ", *_rows(i.acl or ())]
        case "inheritance.changed":
            return "turn", [f"inheritance {'on' if i.inherit else 'off'} for ", it]
        case "member.added":
            return "add", [*_if("", i.member), " to ", it]
        case "member.removed":
            return "remove", [*_if("", i.member), " from ", it]
        case "ledger.created":
            return "create", [f"the ledger {i.name} ({i.rules} rules, {i.mode} mode)"]
        case "token.issued":
            where = f" on {i.ledger}" if i.ledger else ""
            token = f"the token {i.token_id} ({i.name}: {_listed(i.scopes or ())}{where})"
            return "issue", [token, *_if(" for ", i.user)]
        case "token.revoked":
            return "revoke", [f"the token {i.token_id}"]
    return "log", [item.type]  # A client may be older than its service.


def _earlier(item: Item, before: Facts) -> Parts:
    """What the entry overwrote."""
    match item.type:
        case "permission.granted" | "permission.revoked" if before.acl:
            return [_rights(row) for row in before.acl if row.principal == item.principal]
        case "acl.replaced" if before.acl:
            return _rows(before.acl, before.more_rows or 0)
        case "resource.renamed" if before.name:
            return [before.name]
        case "resource.moved" if before.parent:
            return _if("in ", before.parent)
        case "owner.changed" if before.owner is not UNSET:
            return _if("", before.owner) or ["no owner"]
        case "resource.published" | "resource.updated" if before.status:
            return [before.status.replace("_", " ")]
    return []


def _if(words: str, id: str | None) -> Parts:
    return [] if id is None else [words, Name(id)]


def _listed(words: Iterable[str]) -> str:
    return ", ".join(words)


def _rights(row: Item | AclRow | ShownRow) -> str:
    return _listed([*row.allow, *(f"not {right}" for right in row.deny)]) or "nothing"


def _rows(rows: Sequence[AclRow | ShownRow], more: int = 0) -> Parts:
    parts: Parts = []
    for row in rows[:MAX_NAMED_ROWS]:
        parts += [", " if parts else "", Name(row.principal), f" ({_rights(row)})"]
    if more := more + len(rows[MAX_NAMED_ROWS:]):
        parts.append(f" and {more:,} more")
    return parts or ["no rows"]
