"""Temporary rows as the lines of a table."""

from collections.abc import Iterable, Iterator

import msgspec

from ledger.wire.questions import LaterRights, ShownRow

_Line = tuple[str, str, str, str | None]


def over_time(rows: Iterable[ShownRow]) -> Iterator[_Line]:
    """A line for each row, and below it one for what follows each of its deadlines."""
    for row in rows:
        yield _line(row.principal, row)
        yield from (_line("  then", later) for later in row.then)


def _line(label: str, rights: ShownRow | LaterRights) -> _Line:
    return label, ", ".join(rights.allow), ", ".join(rights.deny), msgspec.to_builtins(rights.expires_at)
