"""A `standard` ledger's rights, as they grow. A new right changes no answer about the others."""

from collections.abc import Iterable

from ledger.model.errors import Conflict, Invalid
from ledger.model.events import RightAdded
from ledger.model.names import check_name, quoted
from ledger.rules.rights import Table, not_one_of
from ledger.rules.ruleset import RuleSet
from ledger.rules.systems.standard import MAX_RIGHTS


def with_rights(table: Table, added: Iterable[RightAdded]) -> Table:
    """A table of rights, after these additions."""
    grown = dict(table)
    for event in added:
        grown[event.right] = event.implies
        for stronger in event.implied_by:
            grown[stronger] = (*grown[stronger], event.right)
    return grown


def validate_addition(rules: RuleSet, event: RightAdded) -> None:
    """Raise unless a ledger with these rules can gain this right."""
    check_name("right", event.right)
    if rules.rights_table is None:
        raise Invalid(
            f"only the standard rules take rights of your own, and {rules.name} has its own", field="right"
        )
    rights = rules.vocabulary.rights
    if event.right in rights.names:
        raise Conflict(f"{quoted(event.right)} exists already", field="right")
    if event.right in rules.actions:
        raise Invalid(
            f"{quoted(event.right)} is the name of an action, which would hide the right", field="right"
        )
    if len(rights.names) == MAX_RIGHTS:
        raise Invalid(f"the ledger has {MAX_RIGHTS} rights, which is the limit", field="right")
    for field, names in (("implies", event.implies), ("implied_by", event.implied_by)):
        for unknown in set(names).difference(rights.names):
            raise not_one_of(field, unknown, rights.names)
    for stronger in event.implied_by:
        for weaker in set(event.implies) - rights.included_in[stronger]:
            raise Invalid(
                f"{quoted(stronger)} does not imply {quoted(weaker)} today, and would come to",
                field="implied_by",
            )
