"""What a grant or a revoke did to its principal's row, which may not be what it asked for."""

from typing import NamedTuple

from ledger.wire.history import Difference, Facts
from ledger.wire.questions import ShownRow


class RowDifference(NamedTuple):
    """The rights that a row came to allow and ceased to, and those that it came to deny and ceased to."""

    allowed: list[str]
    taken: list[str]
    denied: list[str]
    lifted: list[str]


def row_difference(difference: Difference, principal: str) -> RowDifference:
    before = _row(difference.before, principal)
    after = _row(difference.after, principal)
    return RowDifference(
        allowed=[right for right in after.allow if right not in before.allow],
        taken=[right for right in before.allow if right not in after.allow],
        denied=[right for right in after.deny if right not in before.deny],
        lifted=[right for right in before.deny if right not in after.deny],
    )


def _row(facts: Facts | None, principal: str) -> ShownRow:
    rows = (facts and facts.acl) or []
    return next((row for row in rows if row.principal == principal), ShownRow(principal, (), ()))
