"""A row of the state as an answer shows it."""

from ledger.model.facts import Row
from ledger.model.layers import outlook
from ledger.wire.questions import LaterRights, ShownRow


def shown_row(principal: str, row: Row) -> ShownRow:
    if not row.layers or not (changes := outlook(row.layers)):
        return ShownRow(principal, row.allow, row.deny)
    ends = [time for time, _, _ in changes]
    then = tuple(
        LaterRights(allow, deny, end)
        for (_, allow, deny), end in zip(changes, [*ends[1:], None], strict=True)
        if allow or deny
    )
    return ShownRow(principal, row.allow, row.deny, ends[0], then)
