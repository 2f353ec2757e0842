"""How a command finds the service, and the flags that such commands share."""

import ipaddress
import sys
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated
from urllib.parse import urlsplit

import typer

from ledger.cli.app import DEFAULT_HOST, DEFAULT_PORT, data_dir_or_default
from ledger.model.errors import Unauthenticated
from ledger.model.names import BUILT_IN
from ledger.model.points import DATE, Point, just_before, parse_point, typed_time
from ledger.model.rfc3339 import representable
from ledger.service.datadir import DataDir

if TYPE_CHECKING:
    from ledger.client import Client

LedgerArgument = Annotated[str, typer.Argument(metavar="LEDGER", help="The ledger's name.")]
UrlFlag = Annotated[
    str | None, typer.Option("--url", metavar="URL", help="The service. [default: the local one]")
]
TokenFlag = Annotated[
    str | None,
    typer.Option(
        "--token",
        metavar="TOKEN",
        help="Safer as ACL_LEDGER_TOKEN, which `ps` does not show. [default: the local admin token]",
    ),
]
AtFlag = Annotated[
    str | None,
    typer.Option(
        "--at", metavar="WHEN", help="Ask about the past: a position, a time, or a date (its end, in UTC)."
    ),
]


def connect(url: str | None, token: str | None, data_dir: Path | None, retry_seconds: float = 5) -> "Client":
    """Open a client of the service that the flags name, by default the one on the data directory."""
    from ledger.client import Client  # Here, so that `--help` need not wait for aiohttp.

    return Client(*find_service(url, token, data_dir), retry_seconds=retry_seconds)


def find_service(url: str | None, token: str | None, data_dir: Path | None) -> tuple[str, str]:
    """Return the URL and the token that the flags name, or else those of the data directory."""
    from ledger.client.transport import base_url

    local = data_dir_or_default(data_dir)
    local_url = _local_url(local)
    url = local_url if url is None else base_url(url)
    if token is None:
        if url != local_url and not _is_loopback(url):
            raise Unauthenticated(
                f"is needed for {url}; the local admin token is not sent to another machine", field="--token"
            )
        token = _admin_token(local)
    return url, token


def point(flag: str, text: str | None, *, start: bool = False) -> Point | None:
    """Parse a flag as a position, or else as a `moment`."""
    if text is not None and text.isascii() and text.isdigit():
        return parse_point(flag, text)
    return moment(flag, text, start=start, expected="a position, a date")


def starting_point(flag: str, text: str) -> Point:
    """Parse where a comparison begins. A date means just before it began."""
    start = point(flag, text, start=True)
    assert start is not None
    return just_before(start) if isinstance(start, datetime) and DATE.fullmatch(text.strip()) else start


def moment(flag: str, text: str | None, *, start: bool = False, expected: str = "a date") -> datetime | None:
    """Parse a flag as a date or a time.

    A date means its end, or its `start`. Where the zone is left out it is UTC, and the user is told.
    """
    if text is None:
        return None
    when = typed_time(flag, text, start=start, expected=expected)
    text = text.strip()
    if DATE.fullmatch(text):
        print(f"{flag} {text} means the {'start' if start else 'end'} of that day, in UTC.", file=sys.stderr)
    elif (typed := datetime.fromisoformat(representable(text.upper()))).tzinfo is None:
        print(f"{flag} {typed} has no time zone, and is taken as UTC.", file=sys.stderr)
    return when


def as_user(name: str) -> str:
    """Expand a bare name: where only a user makes sense, `ann` will do for `user:ann`."""
    is_bare = name and ":" not in name and name not in BUILT_IN
    return f"user:{name}" if is_bare else name


def shown_time(when: datetime) -> str:
    return when.astimezone(UTC).isoformat(timespec="seconds").replace("+00:00", "Z")


def _local_url(local: DataDir) -> str:
    """Read the address that a running node leaves in its data directory, or give the default."""
    try:
        return local.url.read_text().strip()
    except OSError:
        return f"http://{DEFAULT_HOST}:{DEFAULT_PORT}"


def _admin_token(local: DataDir) -> str:
    try:
        return local.admin_token.read_text(errors="replace")
    except OSError as error:
        raise Unauthenticated(
            f"none was given, and {local.admin_token} cannot be read ({error.strerror}). "
            "Start `acl-ledger serve`, or give --data-dir, or --url and --token.",
            field="--token",
        ) from None


def _is_loopback(url: str) -> bool:
    host = urlsplit(url).hostname or ""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
