"""A database's URL, read as libpq reads it, and rewritten for asyncpg.

asyncpg lacks some of libpq's options, and would send them to the server as settings.
"""

import math
import os
import re
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import quote, unquote, urlencode

from ledger.model.errors import Invalid

CONNECT_SECONDS = 5.0  # For each host, unless the URL has `connect_timeout`.
NOT_A_URL = (
    "expected a URL like postgresql://USER:PASSWORD@HOST:PORT/NAME, with special characters percent-encoded"
)

# A password may hold any character but a slash. `?name=` begins the options, though.
_URL = re.compile(
    r"postgres(?:ql)?://(?:(?P<login>(?:(?!\?\w+=)[^/])*)@)?(?P<hosts>[^/?]*)"
    r"(?:/(?P<dbname>[^?]*))?(?:\?(?P<query>.*))?"
)
_ADDRESS = re.compile(r"(?P<host>\[[^\]]+\]|[^:\[\]]*)(?::(?P<port>[0-9]*))?")

# These tune a connection, and leave it as safe as it was.
_IGNORED = {
    "client_encoding",
    "fallback_application_name",
    "gssdelegation",
    "keepalives",
    "keepalives_count",
    "keepalives_idle",
    "keepalives_interval",
    "load_balance_hosts",
    "max_protocol_version",
    "sslcompression",
    "sslsni",
    "tcp_user_timeout",
}
# These can demand a protection that asyncpg does not give. Listed are the values that demand none.
_DEMANDS = {
    "channel_binding": ("disable", "prefer"),
    "gssencmode": ("disable", "prefer"),
    "min_protocol_version": ("3.0",),
    "require_auth": (),
    "requirepeer": (),
    "sslcertmode": ("allow",),
    "sslcrldir": (),
}
_VARIABLES = {"channel_binding": "PGCHANNELBINDING", "sslmode": "PGSSLMODE", "sslrootcert": "PGSSLROOTCERT"}
_FOR_CHANNEL_BINDING = (
    "channel_binding=require is met by verifying the server's certificate; name its CA in sslrootcert"
)


@dataclass(frozen=True)
class DatabaseUrl:
    """A URL for each host, in order, and the seconds that each has to answer."""

    by_host: list[str] = field(repr=False)
    connect_seconds: float
    certificate_advice: str | None  # For when the server's certificate does not verify.


def parse_url(url: str) -> DatabaseUrl:
    """Read a URL. Raises `Invalid`, which never quotes it."""
    try:
        options = _read_options(url)
        seconds = float(options.pop("connect_timeout", 0))
        advice = _settle_tls(options)
        for name, harmless in _DEMANDS.items():
            if name in options and options.pop(name) not in harmless:
                usable = f"only as {' or '.join(harmless)}" if harmless else "not at all"
                raise _invalid(f"of libpq's options, {name} is supported {usable}")
        addresses = _take_addresses(options)
    except ValueError:
        raise _invalid(NOT_A_URL) from None  # The cause may quote a part of the password.
    by_host = [f"postgresql://?{urlencode(options | each, quote_via=quote)}" for each in addresses]
    return DatabaseUrl(by_host, seconds if 0 < seconds < math.inf else CONNECT_SECONDS, advice)


def _read_options(url: str) -> dict[str, str]:
    """Turn every part of a URL into an option. The query outranks the rest."""
    if (parts := _URL.fullmatch(url.strip())) is None:
        raise ValueError
    user, _, password = (parts["login"] or "").partition(":")
    addresses = [_ADDRESS.fullmatch(each) for each in parts["hosts"].split(",")]
    if not all(addresses):
        raise ValueError
    options = {
        "user": user,
        "password": password,
        "host": ",".join(each["host"] for each in addresses if each),
        "port": ",".join(each["port"] or "" for each in addresses if each),
        "dbname": parts["dbname"] or "",
    }
    for pair in (parts["query"] or "").split("&"):
        name, _, value = pair.partition("=")
        if name == "options" and "%20" not in value:  # Anywhere else, a + is itself.
            value = value.replace("+", " ")
        if (name, value) == ("ssl", "true"):
            name, value = "sslmode", "require"
        options[unquote(name)] = value or options.get(name, "")
    return {
        name: unquote(value) for name, value in options.items() if value.strip(",") and name not in _IGNORED
    }


def _settle_tls(options: dict[str, str]) -> str | None:
    """Put the options for TLS in asyncpg's terms, and return any advice for a certificate that fails."""
    for name, variable in _VARIABLES.items():
        if name not in options and os.environ.get(variable) and "service" not in options:
            options[name] = os.environ[variable]
    advice = None
    if options.get("channel_binding") == "require":
        # asyncpg has none. It is there to keep out a man in the middle, and so is a verified certificate.
        if options.get("sslmode") == "disable":
            raise _invalid("channel_binding=require needs TLS, and sslmode is disable")
        del options["channel_binding"]
        options["sslmode"] = "verify-full"
        if not os.path.exists(os.path.expanduser("~/.postgresql/root.crt")):  # noqa: PTH110, PTH111
            options.setdefault("sslrootcert", "system")
        advice = _FOR_CHANNEL_BINDING
    if options.get("sslrootcert") == "system":
        if options.setdefault("sslmode", "verify-full") != "verify-full":
            raise _invalid("sslrootcert=system needs sslmode=verify-full, since anyone can get a certificate")
        if (bundle := ssl.get_default_verify_paths().cafile) is None:
            raise _invalid("sslrootcert: this system has no file of CAs; name one in SSL_CERT_FILE")
        options["sslrootcert"] = bundle
    needs_root = (
        options.get("sslmode") in ("require", "verify-ca", "verify-full") and "sslrootcert" in options
    )
    if needs_root and not os.access(options["sslrootcert"], os.R_OK):
        raise _invalid(f"sslrootcert: cannot read {options['sslrootcert']}")
    return advice


def _take_addresses(options: dict[str, str]) -> list[dict[str, str]]:
    """Remove the hosts and ports from the options, and pair them."""
    if "hostaddr" in options:
        if "host" in options and options.get("sslmode") == "verify-full":
            raise _invalid("hostaddr is not supported where the certificate has to name the host")
        options["host"] = options.pop("hostaddr")
    hosts = options.pop("host", "").split(",")
    ports = options.pop("port", "").split(",")
    addresses = []
    for host, port in zip(hosts, ports * len(hosts) if len(ports) == 1 else ports, strict=True):
        is_bare_ipv6 = host.count(":") > 1 and not host.startswith(("[", "/"))
        address = {"host": f"[{host}]" if is_bare_ipv6 else host, "port": port}
        addresses.append({name: value for name, value in address.items() if value})
    return addresses


def disown_closed_home() -> None:
    """Go on without a home directory if this process may not enter it, as under systemd's ProtectHome.

    asyncpg looks in ~/.postgresql for every connection over TCP, and fails unless it is readable or absent.
    """
    try:
        (Path.home() / ".postgresql").stat()
    except PermissionError:
        os.environ["HOME"] = "/nonexistent"
    except (OSError, RuntimeError):
        pass


def _invalid(cause: str) -> Invalid:
    return Invalid(cause, field="database")
