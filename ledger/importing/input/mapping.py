"""What `--map` says: which field each column of a table holds, and what its values stand for."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from ledger.exporting.columns import EVENT_FIELDS
from ledger.model.errors import Invalid
from ledger.model.names import quoted

NAME_FIELDS = ("display_name", "aliases")  # Of the principal that a table's line is about.
SKIPPED = "-"  # The field of a column that is left out on purpose.


def field_name(heading: str) -> str:
    """Normalise a heading: `Occurred At` and `occurredAt` are both `occurred_at`."""
    return re.sub(r"[\s-]+|(?<=[a-z])(?=[A-Z][a-z])", "_", heading.strip()).lower()


@dataclass(frozen=True, eq=False)
class TableMapping:
    """Fields by heading, new values by field and old value, and what an empty cell of a field stands for."""

    columns: dict[str, str] = field(default_factory=dict)
    values: dict[str, dict[str, str]] = field(default_factory=dict)
    defaults: dict[str, str] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.columns or self.values or self.defaults)

    def field_of(self, heading: str) -> str:
        name = field_name(heading)
        return self.columns.get(name, name)

    def apply(self, cells: dict[str, str]) -> dict[str, str]:
        """Translate a row's cells, and fill in those that it lacks."""
        cells.pop(SKIPPED, None)
        for name in self.values.keys() & cells.keys():
            cells[name] = self.values[name].get(value_key(cells[name]), cells[name])
        return {name: cell for name, cell in (self.defaults | cells).items() if cell}


NO_MAPPING = TableMapping()


def value_key(cell: str) -> str:
    """Normalise a value for looking it up, so that letter case and spacing do not count."""
    return " ".join(cell.casefold().split())


def split_pairs(flags: Iterable[str]) -> dict[str, str]:
    """Split each `OLD=NEW` of a command line."""
    pairs: dict[str, str] = {}
    for flag in flags:
        old, equals, new = flag.partition("=")
        if not equals:
            raise Invalid(f"expected HEADING=FIELD or FIELD:OLD=NEW, got {quoted(flag)}", field="--map")
        if pairs.setdefault(old, new) != new:
            raise Invalid(f"maps {quoted(old)} twice", field="--map")
    return pairs


def parse_mapping(pairs: Mapping[str, str]) -> TableMapping:
    """Read pairs such as `Date`: `occurred_at` for a column, and `type:grant`: `permission.granted`."""
    mapping = TableMapping()
    for old, new in pairs.items():
        name, colon, value = old.partition(":")
        if not (colon and name in EVENT_FIELDS):
            mapping.columns[field_name(old)] = _checked_field(new.strip())
        elif value.strip():
            mapping.values.setdefault(name, {})[value_key(value)] = new.strip()
        else:
            mapping.defaults[name] = new.strip()
    return mapping


def _checked_field(name: str) -> str:
    if name and name not in (*EVENT_FIELDS, *NAME_FIELDS) and not name.startswith("context."):
        raise Invalid(f"{quoted(name)} is not one of {', '.join(EVENT_FIELDS)}", field="--map")
    return name or SKIPPED
