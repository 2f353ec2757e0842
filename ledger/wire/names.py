"""Display names and aliases: setting, finding, erasing and backing them up."""

from typing import Literal, TypeVar

from msgspec import Struct

from ledger.model.errors import Invalid
from ledger.model.events import Time
from ledger.model.names import check_name, is_named_principal, quoted

MAX_PRINCIPALS = 1000  # In one request.
MAX_ALIASES = 16
MAX_NAME_CHARACTERS = 256

Sought = Literal["principal", "resource"]

_SURELY_FIT = 500
_N = TypeVar("_N", bound="DisplayNames")


class DisplayNames(Struct, frozen=True, gc=False, omit_defaults=True):
    """What people call a user, a group or a role. An alias is such as an address or a login."""

    principal: str
    name: str | None = None
    aliases: tuple[str, ...] = ()

    @property
    def texts(self) -> tuple[str, ...]:
        """The name and the aliases. The first is the one to show."""
        return self.aliases if self.name is None else (self.name, *self.aliases)


class NewNames(DisplayNames, frozen=True, forbid_unknown_fields=True):
    """Names that replace all of a principal's. With `as_of`, they yield to names of a later time."""

    as_of: Time | None = None


class SetNames(Struct, forbid_unknown_fields=True):
    names: list[NewNames]
    after_erasure: bool = False  # Also for principals whose names were erased.
    dry_run: bool = False


class NamesChanged(Struct):
    """Whose names were set, and whose were left out because they have been erased."""

    changed: list[str]
    erased: list[str]


class NameList(Struct):
    """A page of names. `missing` counts the principals whose names the log commits to, and the node lacks."""

    names: list[DisplayNames]
    next: str | None
    missing: int


class NewErasure(Struct, forbid_unknown_fields=True):
    principal: str


class Erasure(Struct):
    """The entry that erased a principal's names. `name_in_log` is whether an event has named it too."""

    principal: str
    position: int
    name_in_log: bool


class SaltedNames(DisplayNames, frozen=True, kw_only=True):
    """A principal's names, with the salt that proves them against the log."""

    salt: bytes


class NameBackup(Struct):
    names: list[SaltedNames]
    next: str | None = None
    missing: int = 0


class NamesRestored(Struct):
    """How many names matched the log, and how many principals still lack theirs."""

    restored: int
    missing: int


class Term(Struct, frozen=True, forbid_unknown_fields=True):
    """What someone typed where a principal or a resource was asked for."""

    text: str
    sought: Sought = "principal"


class Lookup(Struct, forbid_unknown_fields=True):
    """Terms to find the ids of, and ids to find the display names of."""

    terms: list[Term] = []
    ids: list[str] = []


class NameMatch(Struct, frozen=True):
    """Something that a term may mean. `label` has its names or its path."""

    id: str
    label: str | None = None

    def __str__(self) -> str:
        return quoted(self.id) if self.label is None else f"{quoted(self.id)} ({self.label})"


class LookupAnswer(Struct):
    """For each term its matches, of which an id has none. `names` is empty unless the ledger `has_names`."""

    matches: list[list[NameMatch]]
    names: dict[str, str]
    has_names: bool


def check_nameable(field: str, principal: str) -> None:
    check_name(field, principal)
    if not is_named_principal(principal) or not principal.partition(":")[2]:
        raise Invalid(f"expected user:NAME or group:NAME or role:NAME, got {quoted(principal)}", field=field)


def check_names(names: DisplayNames) -> None:
    """Raise `Invalid` unless these names can be stored."""
    check_nameable("principal", names.principal)
    if len(names.aliases) > MAX_ALIASES:
        raise Invalid(f"there are {len(names.aliases):,}, and the limit is {MAX_ALIASES}", field="aliases")
    for text in names.texts:
        field = "name" if text == names.name else "aliases"
        check_name(field, text if text.strip() else "")
        if len(text) > MAX_NAME_CHARACTERS:
            raise Invalid(
                f"has {len(text):,} characters, and the limit is {MAX_NAME_CHARACTERS}", field=field
            )


def only_match(field: str, text: str, matches: list[NameMatch]) -> NameMatch | None:
    """Return what a term means, if anything. If it is ambiguous, raise `Invalid` with the candidates."""
    if len(matches) > 1:
        listed = " or ".join(map(str, matches))
        raise Invalid(f"{quoted(text)} is ambiguous; give an id, such as {listed}", field=field)
    return matches[0] if matches else None


def in_requests(names: list[_N]) -> list[list[_N]]:
    """Split a list into parts that each fit a request, however long the names are."""
    return [names[start : start + _SURELY_FIT] for start in range(0, len(names), _SURELY_FIT)]
