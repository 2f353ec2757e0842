"""The rule sets: functions of a `View`, a file for each system. See docs/reference/rules/README.md."""

from collections.abc import Callable

from ledger.model.errors import Invalid
from ledger.model.events import MAX_POSITION
from ledger.model.head import Origin
from ledger.rules.added_rights import with_rights
from ledger.rules.case import must_exist
from ledger.rules.findings import concealed
from ledger.rules.judging import was_enforced
from ledger.rules.policy import Policy
from ledger.rules.rights import Table, not_one_of
from ledger.rules.ruleset import Checker, RuleSet
from ledger.rules.systems.arvados import Arvados
from ledger.rules.systems.cedar import Cedar
from ledger.rules.systems.cloud_pipeline import CloudPipeline
from ledger.rules.systems.enonic import Enonic
from ledger.rules.systems.irods import Irods
from ledger.rules.systems.standard import DEFAULT_RIGHTS, Standard

__all__ = [
    "RULE_SETS",
    "Checker",
    "RuleSet",
    "concealed",
    "must_exist",
    "rule_set",
    "rules_of",
    "was_enforced",
]

_POLICIES: dict[str, Callable[[], Policy]] = {
    policy.name: policy for policy in (Standard, Cedar, Irods, CloudPipeline, Arvados, Enonic)
}

RULE_SETS = tuple(_POLICIES)


def rule_set(name: str, rights: Table | None = None, strict: bool = False) -> RuleSet:
    """The rule set of this name. `rights` maps each right to those it implies (`standard` alone)."""
    if name not in _POLICIES:
        raise not_one_of("rules", name, RULE_SETS)
    if name == Standard.name:
        policy = Standard(DEFAULT_RIGHTS if rights is None else rights)
        return RuleSet(policy, policy.table, strict)
    if rights is not None:
        raise Invalid(
            f"only the standard rules take rights of your own, and {name} has its own", field="rights"
        )
    return RuleSet(_POLICIES[name](), strict=strict)


def rules_of(origin: Origin, position: int = MAX_POSITION) -> RuleSet:
    """A ledger's rule set, with the rights that it had gained by a position."""
    settings = origin.settings
    added = [event for at, event in origin.added_rights if at <= position]
    rights = with_rights(settings.rights or DEFAULT_RIGHTS, added) if added else settings.rights
    return rule_set(settings.rules, rights, settings.strict)
