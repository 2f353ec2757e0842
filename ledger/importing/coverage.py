"""How much of a ledger a dump speaks for, so that a part is not taken for the whole.

What a dump shows is safe to log. What it lacks is removed only where it is known to be whole.
"""

from itertools import islice
from typing import NamedTuple

from ledger.disk.spill import SpillList, SpillSet, spill_sorted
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

    resources: SpillList[str]
    groups: SpillList[str]


def narrow(dump: Dump, context: ImportContext) -> None:
    """Make a dump that is only a part say that all the rest is as the ledger has it."""
    covers = "rows" if dump.partial else context.covers
    if covers not in ("rows", "listed"):
        return
    if context.prune and dump.partial:
        raise BadInput(dump.partial, "is only a part, and --prune needs the whole")
    if context.prune:
        raise Invalid(f"needs a whole dump, and cannot go with --covers {covers}", field="--prune")
    dump.covered = SpillList(str)
    dump.has_every_row = False
    dump.has_every_member = False
    if covers == "rows":
        has_levels = context.rules is None or context.rules.vocabulary.rights.ladder
        for item in dump.resources.values():
            if item.rows is not None:
                item.rows = _laid_over(rows_in(context.ledger, item.id), item.rows, has_levels)
                dump.add(item)
        for group, members in dump.members.items():
            members.ids.update(context.ledger.members(group))


def unlisted(dump: Dump, context: ImportContext) -> Unlisted:
    """Find what has rows or members in the ledger, and none by the dump's silence."""
    ledger = context.ledger
    found = Unlisted(SpillList(str), SpillList(str))
    if dump.has_every_row:
        with_rows = SpillList[str](str, (node.id for node in ledger.nodes() if ledger.rows(node.id)))
        for id in spill_sorted(str, (id for id in with_rows if id not in dump.resources)):
            node = ledger.node(id) if context.inherits_whole_acls else None
            if not (node and node.inherit and node.parent):
                found.resources.append(id)
        if len(found.resources) * 2 > len(with_rows):
            _doubt(context, found.resources, f"{len(with_rows):,} resources that have rows")
    if dump.has_every_member:
        with_members = set(filter(ledger.members, (*ledger.principals("group"), *ledger.principals("role"))))
        for id in sorted(with_members - dump.members.keys()):
            found.groups.append(id)
        if len(found.groups) * 2 > len(with_members):
            _doubt(context, found.groups, f"{len(with_members):,} groups that have members")
    return found


def lacked_by(dump: Dump, ledger: View) -> SpillSet:
    """Find what the ledger has in the places that a dump covers, and the dump does not list."""
    return SpillSet(id for id in dump.covered if id not in dump.resources and ledger.node(id) is not None)


def check_prune(dump: Dump, context: ImportContext) -> None:
    """Refuse to prune by another source's dump, or by a table that lacks most of the ledger.

    A system's own dump shows which places it lists whole, so much that is gone there gets only a warning.
    """
    ledger = context.ledger
    lacked = SpillList[str](str, (id for id in lacked_by(dump, ledger) if not is_named_principal(id)))
    shared = sum(1 for _ in islice(filter(ledger.node, dump.resources), len(lacked)))  # Enough to compare.
    if len(lacked) <= shared or (shared and len(lacked) < MANY_DELETIONS):
        return
    among = f"{len(lacked) + shared:,} resources in the places that it covers"
    if dump.is_table or _is_of_another_source(dump, ledger):
        _doubt(context, lacked, among)
    elif context.covers != "all":
        context.diagnostics.warn(f"--prune deletes {len(lacked):,} of the ledger's {among}")


def _is_of_another_source(dump: Dump, ledger: View) -> bool:
    """Tell whether it names resources with their owners or rows, and the ledger knows none of all those."""
    has_holders = False
    for item in dump.resources.values():
        holders = list(filter(None, (item.owner, *(item.rows or ()))))
        if any(map(ledger.node, (item.id, *holders))):
            return False
        has_holders |= bool(holders)
    return has_holders


def _doubt(context: ImportContext, lacked: SpillList[str], among: str) -> None:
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
