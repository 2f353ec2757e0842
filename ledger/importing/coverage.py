"""How much of a ledger a dump speaks for, so that a part is not taken for the whole.

What a dump shows is safe to log. What it lacks is removed only where it is known to be whole.
"""

from collections.abc import Collection
from typing import NamedTuple

from ledger.importing.context import ImportContext
from ledger.importing.diagnostics import BadInput
from ledger.importing.dump import Dump, Rows, rows_in
from ledger.model.errors import Invalid
from ledger.model.events import AclRow
from ledger.model.facts import View
from ledger.model.names import is_named_principal, quoted

MANY_DELETIONS = 20  # Fewer than this are taken at the word of --prune.


class Unlisted(NamedTuple):
    """What a table of every row, or of every member, shows to have none, since it has no line for them."""

    resources: list[str]
    groups: list[str]


def narrow(dump: Dump, context: ImportContext) -> None:
    """Make a dump that is only a part say that all the rest is as the ledger has it."""
    covers = "rows" if dump.partial else context.covers
    if covers not in ("rows", "listed"):
        return
    if context.prune and dump.partial:
        raise BadInput(dump.partial, "is only a part, and --prune needs the whole")
    if context.prune:
        raise Invalid(f"needs a whole dump, and cannot go with --covers {covers}", field="--prune")
    dump.covered = []
    dump.has_every_row = False
    dump.has_every_member = False
    if covers == "rows":
        has_levels = context.rules is None or context.rules.vocabulary.rights.ladder
        for item in dump.resources.values():
            if item.rows is not None:
                item.rows = _laid_over(rows_in(context.ledger, item.id), item.rows, has_levels)
        for group, members in dump.members.items():
            members.ids.update(context.ledger.members(group))


def unlisted(dump: Dump, context: ImportContext) -> Unlisted:
    """Find what has rows or members in the ledger, and none by the dump's silence."""
    ledger = context.ledger
    with_rows = {node.id for node in ledger.nodes() if ledger.rows(node.id)}
    with_members = {
        id for id in (*ledger.principals("group"), *ledger.principals("role")) if ledger.members(id)
    }
    resources = sorted(with_rows - dump.resources.keys()) if dump.has_every_row else []
    if context.inherits_whole_acls:
        nodes = filter(None, map(context.ledger.node, resources))
        resources = [node.id for node in nodes if not (node.inherit and node.parent)]
    groups = sorted(with_members - dump.members.keys()) if dump.has_every_member else []
    if len(resources) * 2 > len(with_rows):
        _doubt(context, resources, f"{len(with_rows):,} resources that have rows")
    if len(groups) * 2 > len(with_members):
        _doubt(context, groups, f"{len(with_members):,} groups that have members")
    return Unlisted(resources, groups)


def check_prune(dump: Dump, context: ImportContext) -> None:
    """Refuse to prune by another source's dump, or by a table that lacks most of the ledger.

    A system's own dump shows which places it lists whole, so much that is gone there gets only a warning.
    """
    ledger = context.ledger
    covered = {id for id in dump.covered if ledger.node(id) is not None}
    lacked = [id for id in covered if id not in dump.resources and not is_named_principal(id)]
    shared = sum(ledger.node(id) is not None for id in dump.resources)
    if len(lacked) <= shared or (shared and len(lacked) < MANY_DELETIONS):
        return
    among = f"{len(lacked) + shared:,} resources in the places that it covers"
    if dump.is_table or _is_of_another_source(dump, ledger):
        _doubt(context, lacked, among)
    elif context.covers != "all":
        context.diagnostics.warn(f"--prune deletes {len(lacked):,} of the ledger's {among}")


def _is_of_another_source(dump: Dump, ledger: View) -> bool:
    """Tell whether it names resources with their owners or rows, and the ledger knows none of all those."""
    holders = {id for item in dump.resources.values() for id in (item.owner, *(item.rows or ())) if id}
    return bool(holders) and not any(map(ledger.node, holders.union(dump.resources)))


def _doubt(context: ImportContext, lacked: Collection[str], among: str) -> None:
    """Stop at a dump that looks like a part. A dry run goes on, since it is there to show differences."""
    if context.covers == "all":
        return
    cause = (
        f"the input lacks {len(lacked):,} of the ledger's {among}, such as {quoted(min(lacked))}, "
        "so it may be cut short, or be another source's. If it is whole, pass --covers all; "
        "if it speaks only for what it lists, pass --covers listed"
    )
    if not context.dry_run:
        raise Invalid(cause)
    context.diagnostics.warn(cause)


def _laid_over(current: Rows, shown: Rows, has_levels: bool) -> Rows:
    rows = dict(current)
    for principal, row in shown.items():
        old = AclRow(principal) if has_levels else current.get(principal, AclRow(principal))
        allow = {*old.allow, *row.allow} - {*row.deny}
        deny = {*old.deny, *row.deny} - allow
        rows[principal] = AclRow(principal, tuple(sorted(allow)), tuple(sorted(deny)))
    return rows
