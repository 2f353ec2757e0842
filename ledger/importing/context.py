"""What every importer is given, and what it gives back."""

from collections import Counter
from collections.abc import Callable, Collection, Container
from dataclasses import dataclass, field
from datetime import UTC, datetime, tzinfo
from hashlib import blake2b

import msgspec
from msgspec import Struct

from ledger.importing.diagnostics import Diagnostics, SourceLocation
from ledger.importing.input.mapping import NO_MAPPING, TableMapping
from ledger.importing.merging.provenance_index import ProvenanceIndex
from ledger.importing.options import Covers, DateOrder, Format
from ledger.importing.people import People
from ledger.model.events import Event, ResourceUpdated, RightAdded
from ledger.model.names import SYSTEM
from ledger.model.state import State
from ledger.rules import RuleSet

canonical_json = msgspec.json.Encoder(order="sorted").encode


@dataclass(frozen=True)
class ImportContext:
    """The ledger's state and the options, as an importer is given them.

    Importers are generators, and `ledger` is live: each event is applied before the next is asked for.
    """

    ledger: State
    logged_ids: Container[str] = ()
    keywords: Collection[str] = ()  # The ledger's rights and kinds, spelled as it spells them.
    encoding: str | None = None
    zone: tzinfo = UTC
    date_order: DateOrder | None = None
    prune: bool = False
    taken_at: datetime | None = None  # When a dump was made, if not just now.
    covers: Covers | None = None
    dry_run: bool = False
    mapping: TableMapping = NO_MAPPING
    create_missing: bool = False
    read_ledger: Callable[[], None] = lambda: None  # A file of events that needs `ledger` calls it first.
    # Before a dump is read, it makes `ledger` what had happened by the dump's time. True if that is past.
    settle: Callable[[], bool] = lambda: False
    added_rights: list[RightAdded] = field(default_factory=list)  # Those of an export that the ledger lacks.
    rules: RuleSet | None = None
    provenance: ProvenanceIndex = field(default_factory=ProvenanceIndex)
    # The names behind a source's own numbers. In a pipe, one line can teach them to the next.
    source_ids: dict[tuple[str, int | None], str] = field(default_factory=dict)
    occurrences: Counter[str] | None = None  # In a pipe, how often each event has stood in earlier lines.
    people: People = field(default_factory=People)
    diagnostics: Diagnostics = field(default_factory=Diagnostics)

    @property
    def inherits_whole_acls(self) -> bool:
        """Whether a resource that inherits holds a copy of its parent's ACL, and no rows of its own."""
        return self.rules is not None and self.rules.name == Format.ENONIC


class ParsedEvent(Struct, frozen=True, gc=False, array_like=True):
    """An event to log, and the input behind it."""

    location: SourceLocation
    event: Event
    must_apply: bool = False  # It mends a difference from a dump, so a refusal is a fault.
    was_refused: bool = False  # Another ledger refused it, so here it must not take effect.
    id_decides: bool = False  # If its id is logged, it is a repeat, whatever the content there.
    keeps_place: bool = False  # It is an entry of an export, whose order is that of its log.

    @property
    def size(self) -> int:
        return len(msgspec.json.encode(self.event))


def repeat_of(id: str) -> Event:
    """Stand in for an event whose id is logged. With `id_decides`, any event counts as its repeat."""
    return ResourceUpdated(id=id, actor=SYSTEM, resource="/")


def derived_id(*parts: object) -> str:
    """Make an id that depends on these values alone.

    Ledgers hold such ids for ever: if this recipe changed, every file would be logged a second time.
    """
    return "import:" + blake2b(canonical_json(parts), digest_size=16).hexdigest()
