"""An entry as a sentence: "ann gave lab write on /Projects/atlas; before: read"."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC
from typing import NamedTuple

from msgspec import UNSET

from ledger.exporting.row_changes import row_difference
from ledger.model.events import AS_SYSTEM, MAY_REVIEW, AclRow
from ledger.model.names import BUILT_IN, SYSTEM, is_group, is_user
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
        passes = bare.casefold() in BUILT_IN or ":" in bare or " " in bare
        return bare if (is_user(self.id) or is_group(self.id)) and not passes else self.id


Parts = list[str | Name]

_PAST = {"give": "gave", "deny": "denied", "take": "took", "copy": "copied", "set": "set", "log": "logged"}


def sentence(item: Item, *, short: bool = False, names: Mapping[str, str] | None = None) -> str:
    """Tell an entry in plain text, not escaped for any medium.

    With `short`, users and groups lose their prefix. Their display `names` go beside their ids.
    """

    def shown(name: Name) -> str:
        text = name.short if short else name.id
        return f"{text} ({names[name.id]})" if names and name.id in names else text

    return "".join(part if isinstance(part, str) else shown(part) for part in sentence_parts(item))


def sentence_parts(item: Item) -> Parts:
    """Return the sentence's pieces, with the spaces between them. It does not tell the outcome's reason."""
    if item.grant is not None:
        return _end(item)
    if item.review is not None:
        return [f"the token {item.client}" if item.actor == SYSTEM else Name(item.actor), *_in_review(item)]
    verb, rest = _verb_and_object(item)
    done = f"tried to {verb}" if item.outcome == "refused" else _PAST.get(verb, f"{verb.removesuffix('e')}ed")
    if not item.changed:
        return [Name(item.actor), f" asked to {verb} ", *rest, "; nothing changed"]
    parts: Parts = [Name(item.actor), f" {done} ", *rest]
    if item.expires_at is not None and item.type in ("permission.granted", "member.added"):
        parts.append(f" until {item.expires_at.astimezone(UTC).isoformat().removesuffix('+00:00')}Z")
    if item.recursive:
        parts.append(f" ({item.reached:,} more reached)" if item.reached else " (recursive)")
    if (before := (item.here or item).before) is not None and (earlier := _overwritten(item, before)):
        parts += ["; before, here: " if item.here else "; before: ", *earlier]
    return parts


def counted(number: int, one: str, many: str | None = None) -> str:
    return f"{number:,} {one if number == 1 else many or f'{one}s'}"


def _end(item: Item) -> Parts:
    """The end of a temporary grant. It is true also of one that was revoked or extended before."""
    if item.member is not None:
        what: Parts = ["the membership of ", Name(item.member), *_optional(" in ", item.group)]
    else:
        what = ["the grant", *_optional(" to ", item.principal), *_optional(" on ", item.resource)]
    parts: Parts = [*what, f" by entry {item.grant} expired"]
    if (after := (item.here or item).after) is not None and after.acl:
        parts += ["; now: ", *(_rights(row) for row in after.acl)]
    return parts


def _in_review(item: Item) -> Parts:
    """What a reviewer did."""
    review = f"review {item.review}"
    if item.type == "review.opened":
        scope = _optional("", item.under) or ["the whole ledger"]
        return [f" opened {review} ({item.name}) of ", *scope, f" at position {item.at}"]
    if item.type == "review.signed_off":
        return [f" signed off {review}, with {item.revoked or 0:,} of {item.total or 0:,} to revoke"]
    what: Parts = [f"{len(item.items):,} items"]
    if len(item.items) == 1:
        (key,) = item.items
        joint = "on" if key.kind == "row" else "of"
        what = [Name(key.principal), f"'s {key.kind} {joint} ", Name(key.resource)]
    return [f" decided in {review} to {item.decision} ", *what]


def _verb_and_object(item: Item) -> tuple[str, Parts]:
    target = Name(item.resource or item.group or "")
    match item.type:
        case "resource.created":
            return "create", [
                f"{item.kind} ",
                target,
                *_optional(" in ", item.parent),
                *_optional(" for ", item.owner),
            ]
        case "resource.copied":
            return "copy", [*_optional("", item.source), " to ", target, *_optional(" in ", item.parent)]
        case "draft.created":
            return "create", [
                "draft ",
                target,
                *_optional(" of ", item.source),
                *_optional(" in ", item.parent),
            ]
        case "resource.renamed":
            return "rename", [target, f" to {item.name}"]
        case "resource.moved":
            return "move", [target, *_optional(" to ", item.parent)]
        case "resource.updated":
            return "edit", [target]
        case "resource.deleted":
            return "delete", [target]
        case "resource.published":
            return "publish", [target]
        case "owner.changed":
            return "hand", [target, *_optional(" over to ", item.owner)]
        case "permission.granted" if not item.allow:
            return "deny", [*_optional("", item.principal), f" {_listed(item.deny)} on ", target]
        case "permission.granted":
            return "give", [*_optional("", item.principal), f" {_rights(item)} on ", target]
        case "permission.revoked":
            return _revocation(item, target)
        case "acl.replaced":
            return "set", ["the ACL of ", target, " to ", *_rows(item.acl or ())]
        case "inheritance.changed":
            return "turn", [f"inheritance {'on' if item.inherit else 'off'} for ", target]
        case "member.added":
            return "add", [*_optional("", item.member), " to ", target]
        case "member.removed":
            return "remove", [*_optional("", item.member), " from ", target]
        case "ledger.created":
            return "create", [
                f"the ledger {item.name} ({item.rules} rules, {item.mode} mode{', strict' * item.strict})"
            ]
        case "token.issued":
            where = f" on {item.ledger}" if item.ledger else ""
            marks = (item.context or {}).items()
            scopes = [*(item.scopes or ()), *(["review"] if MAY_REVIEW.items() <= marks else [])]
            if AS_SYSTEM.items() <= marks:
                where += ", also as system"
            token = f"the token {item.token_id} ({item.name}: {_listed(scopes)}{where})"
            return "issue", [token, *_optional(" for ", item.user)]
        case "token.revoked":
            return "revoke", [f"the token {item.token_id}"]
        case "names.set":
            return "set", _optional("the names of ", item.principal)
        case "names.erased":
            return "erase", _optional("the names of ", item.principal)
        case "right.added":
            return "add", [f"the right {item.right}"]
        case "key.rotated":
            return "log", [f"the hand-over to signing key {item.key_number}"]
        case "projection.diverged":
            where = "edited" if item.differs_at is None else f"false at entry {item.differs_at}"
            return "report", [f"the {item.projection} projection of {item.ledger} as {where}"]
        case "projection.repaired":
            return "report", [f"the {item.projection} projection of {item.ledger} as repaired"]
        case "ledger.restated":
            late = _listed([str(position) for position in item.late_entries or ()][:5])
            more = " and more" if len(item.late_entries or ()) > 5 else ""
            return "log", [f"a correction for late entries ({late}{more})" if late else "a correction"]
    return "log", [item.type]  # A client may be older than its service.


def _revocation(item: Item, target: Name) -> tuple[str, Parts]:
    """Tell what a revoke took from the row, as far as that is known. Lifting a denial takes nothing."""
    row = row_difference(item, item.principal or "")
    lifted = f"the denial of {_listed(row.lifted)}"
    if row.lifted and not row.taken:
        return "lift", [f"{lifted} on ", target, *_optional(" for ", item.principal)]
    rights = row.taken if item.rights and row.taken and not item.recursive else item.rights
    parts: Parts = [f"{_listed(rights or ['all rights'])} on ", target, *_optional(" from ", item.principal)]
    return "take", [*parts, f", and lifted {lifted}"] if row.lifted else parts


def _overwritten(item: Item, before: Facts) -> Parts:
    """What the entry overwrote."""
    match item.type:
        case "permission.granted" | "permission.revoked" if before.acl:
            return [_rights(row) for row in before.acl if row.principal == item.principal]
        case "acl.replaced" if before.acl:
            return _rows(before.acl, before.more_rows or 0)
        case "resource.renamed" if before.name:
            return [before.name]
        case "resource.moved" if before.parent:
            return _optional("in ", before.parent)
        case "owner.changed" if before.owner is not UNSET:
            return _optional("", before.owner) or ["no owner"]
        case "resource.published" | "resource.updated" if before.status:
            return [before.status.replace("_", " ")]
    return []


def _optional(words: str, id: str | None) -> Parts:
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
