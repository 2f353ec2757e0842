"""Display names in a CSV. Their columns go last, since a program may count the others."""

from collections.abc import Callable, Iterable, Sequence

SUFFIX = "_display_name"

_OF_PRINCIPALS = ("id", "user", "actor", "principal", "member", "group", "owner")


class NameColumns:
    """A further column for each of a table's columns that holds users or groups."""

    def __init__(self, header: Sequence[object], name_of: Callable[[str], str | None]) -> None:
        self._name_of = name_of
        is_of_events = "actor" in header  # Then `id` is the event's.
        self._indexes = [
            index
            for index, column in enumerate(map(str, header))
            if (column in _OF_PRINCIPALS and not (is_of_events and column == "id")) or column.endswith("_by")
        ]
        self.header = [*header, *(f"{header[index]}{SUFFIX}" for index in self._indexes)]

    def extend(self, row: Iterable[object]) -> list[object]:
        cells = list(row)
        ids = (cells[index] if index < len(cells) else None for index in self._indexes)
        names = [self._name_of(id) if isinstance(id, str) else None for id in ids]
        return [*cells, *[None] * (len(self.header) - len(cells) - len(names)), *names]
