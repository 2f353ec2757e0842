"""The operator's file of rules and receivers. No error repeats a URL or a secret."""

import base64
import os
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct
from yarl import URL

from ledger.model.decoding import convert
from ledger.model.errors import Invalid
from ledger.model.names import check_name, quoted
from ledger.wire.alerts import DEFAULT_RULES, AlertRule

INTEGRITY = "integrity"  # The rule for halts and failed verifications, which are not entries of the log.
MIN_KEY_BYTES = 24

Seconds = Annotated[float, Meta(gt=0, le=86_400)]
WebhookFormat = Literal["standard", "slack", "mattermost"]


class Pacing(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """How often to ask, when to sum up, and how long to bear with a failure."""

    poll_seconds: Seconds = 1.0
    burst: Annotated[int, Meta(ge=0)] = 10
    quiet_seconds: Seconds = 60.0
    summary_seconds: Seconds = 300.0
    patience_seconds: Seconds = 300.0


class _WrittenReceiver(Struct, forbid_unknown_fields=True):
    url: str
    format: WebhookFormat = "standard"
    secret: str | None = None
    rules: Annotated[list[str], Meta(min_length=1)] | None = None


class _WrittenFile(Pacing, frozen=True, kw_only=True):
    rules: dict[str, Any] = {}
    receivers: dict[str, Any] = {}


class Receiver(Struct, frozen=True):
    """Where alerts go, and which."""

    name: str
    url: URL
    format: WebhookFormat
    keys: list[bytes]
    rules: dict[str, AlertRule]
    hears_of_integrity: bool

    def __repr__(self) -> str:
        return f"Receiver({self.name!r})"


def read_rules(path: Path) -> dict[str, AlertRule]:
    """Read a file's rules, with the built-in ones that it does not redefine."""
    return _rules(_read(path))


def read_config(path: Path) -> tuple[list[Receiver], Pacing]:
    """Read a file's receivers, each with its rules."""
    written = _read(path)
    rules = _rules(written)
    receivers = [_receiver(name, table, rules) for name, table in written.receivers.items()]
    if not receivers:
        raise Invalid("there are none; add a table such as [receivers.siem]", field="receivers")
    for name in written.rules:
        if not any(name in receiver.rules for receiver in receivers):
            raise Invalid("is among no receiver's rules, so nobody would be told", field=f"rules.{name}")
    return receivers, written


def _read(path: Path) -> _WrittenFile:
    try:
        return convert(tomllib.loads(path.read_text(encoding="utf-8-sig")), _WrittenFile)
    except UnicodeDecodeError:
        raise Invalid("is not UTF-8, as TOML has to be", field=str(path)) from None
    except tomllib.TOMLDecodeError as error:
        raise Invalid(f"is not valid TOML: {error}", field=str(path)) from None


def _rules(written: _WrittenFile) -> dict[str, AlertRule]:
    if INTEGRITY in written.rules:
        raise Invalid("is built in, and cannot be redefined", field=f"rules.{INTEGRITY}")
    own = {name: convert(table, AlertRule, f"rules.{name}") for name, table in written.rules.items()}
    return DEFAULT_RULES | own


def _receiver(name: str, table: object, rules: dict[str, AlertRule]) -> Receiver:
    check_name("receivers", name)
    field = f"receivers.{name}"
    written = convert(table, _WrittenReceiver, field)
    known = [*rules, INTEGRITY]
    wanted = written.rules or known
    for each in wanted:
        if each not in known:
            raise Invalid(f"{quoted(each)} is not one of {', '.join(known)}", field=f"{field}.rules")
    if written.secret is None and written.format == "standard":
        raise Invalid("is missing; make one with `openssl rand -base64 32`", field=f"{field}.secret")
    url = _url(f"{field}.url", written.url)
    keys = [] if written.secret is None else _keys(f"{field}.secret", written.secret)
    own = {each: rule for each, rule in rules.items() if each in wanted}
    return Receiver(name, url, written.format, keys, own, INTEGRITY in wanted)


def _value(field: str, text: str) -> str:
    """The text itself, or for `env:NAME` that variable's."""
    is_variable = text.startswith("env:")
    if value := (os.environ.get(text.removeprefix("env:"), "") if is_variable else text).strip():
        return value
    raise Invalid("names a variable that is not set" if is_variable else "is empty", field=field)


def _url(field: str, text: str) -> URL:
    try:
        url = URL(_value(field, text))
        if url.scheme in ("http", "https") and (url.raw_host or "").encode("idna"):
            return url
    except ValueError:
        pass
    raise Invalid("is not an http or https URL", field=field)


def _keys(field: str, text: str) -> list[bytes]:
    """Decode a secret, or during a rotation several with spaces between them."""
    secrets = [secret.removeprefix("whsec_") for secret in _value(field, text).split()]
    try:
        keys = [base64.b64decode(each + "=" * (-len(each) % 4), validate=True) for each in secrets]
    except ValueError:
        raise Invalid("is not base64, with or without whsec_ before it", field=field) from None
    if min(map(len, keys)) < MIN_KEY_BYTES:
        raise Invalid(f"is shorter than {MIN_KEY_BYTES} bytes", field=field)
    return keys
