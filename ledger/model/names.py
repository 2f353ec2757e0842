"""Principals, actors, and what counts as an id or a name."""

import re
from functools import lru_cache

from ledger.model.errors import Invalid

SYSTEM = "system"
ANONYMOUS = "anonymous"
AUTHENTICATED = "authenticated"
EVERYONE = "everyone"
BUILT_IN = (SYSTEM, ANONYMOUS, AUTHENTICATED, EVERYONE)
ADMIN_ROLE = "role:admin"
BARRED = "role:"  # Its members are deleted users who may do nothing. No event can name it.
SYSTEM_LEDGER = "system"

PRINCIPAL_PREFIXES = ("user:", "group:", "role:")
MAX_NAME_BYTES = 2048
LEDGER_NAME = re.compile(r"[a-z0-9][a-z0-9-]{0,62}")

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")
_SURROGATE = re.compile(r"[\ud800-\udfff]")
_ALWAYS_FITS = MAX_NAME_BYTES // 4

_cached = lru_cache(maxsize=1024)  # The same few principals come up in event after event.


def is_user(name: str) -> bool:
    return name.startswith("user:")


def is_group(name: str) -> bool:
    return name.startswith("group:")


def is_role(name: str) -> bool:
    return name.startswith("role:")


def is_named_principal(name: str) -> bool:
    """Whether this is a user, a group or a role: a principal that can stand where a resource does."""
    return name.startswith(PRINCIPAL_PREFIXES)


def quoted(text: str) -> str:
    """Someone's text as it appears in a message: escaped, and cut if it is long."""
    return repr(text) if len(text) <= 120 else f"{text[:100]!r}…"


def check_text(field: str, text: str) -> None:
    """Raise `Invalid` unless both UTF-8 and PostgreSQL can hold this free text."""
    if "\x00" in text:
        raise Invalid("holds a NUL character", field=field)
    if not text.isascii() and _SURROGATE.search(text):
        raise Invalid("holds a lone surrogate or bytes that are not UTF-8", field=field)


def check_name(field: str, name: str) -> None:
    """Raise `Invalid` if an id or a name is empty or too long, or holds a control character."""
    if 0 < len(name) <= _ALWAYS_FITS and name.isprintable():
        return
    if not name:
        raise Invalid("is empty", field=field)
    check_text(field, name)
    if control := _CONTROL.search(name):
        raise Invalid(f"holds the control character U+{ord(control[0]):04X}", field=field)
    if (size := len(name.encode())) > MAX_NAME_BYTES:
        raise Invalid(f"is {size:,} bytes long, and the limit is {MAX_NAME_BYTES:,}", field=field)


def check_resource(field: str, name: str) -> None:
    """Raise `Invalid` unless this is a resource's id, or a user, group or role in its place."""
    check_name(field, name)
    if name in PRINCIPAL_PREFIXES:
        raise Invalid(f"{name!r} lacks a name after the colon", field=field)
    if name in (AUTHENTICATED, EVERYONE):
        raise Invalid(f"{name!r} is a built-in principal, and cannot stand for a resource", field=field)


@_cached
def check_principal(field: str, name: str) -> None:
    _check_form(field, name, PRINCIPAL_PREFIXES, (AUTHENTICATED, EVERYONE))


@_cached
def check_actor(field: str, name: str) -> None:
    _check_form(field, name, ("user:",), (ANONYMOUS, SYSTEM))


def check_user(field: str, name: str) -> None:
    _check_form(field, name, ("user:",), ())


def check_owner(field: str, name: str) -> None:
    _check_form(field, name, ("user:", "group:"), ())


def check_group(field: str, name: str) -> None:
    _check_form(field, name, ("group:", "role:"), ())


def check_member(field: str, name: str) -> None:
    _check_form(field, name, ("user:", "group:"), (AUTHENTICATED,))


def check_ledger_name(field: str, name: str) -> None:
    if not LEDGER_NAME.fullmatch(name):
        raise Invalid(
            f"{quoted(name)} is not 1 to 63 lowercase letters, digits and hyphens, "
            "starting with a letter or a digit",
            field=field,
        )


def _check_form(field: str, name: str, prefixes: tuple[str, ...], built_ins: tuple[str, ...]) -> None:
    check_name(field, name)
    if (name.startswith(prefixes) and name not in prefixes) or name in built_ins:
        return
    forms = " or ".join([f"{prefix}NAME" for prefix in prefixes] + list(built_ins))
    raise Invalid(f"expected {forms}, got {quoted(name)}", field=field)
