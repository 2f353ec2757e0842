"""An identity provider's public keys, from a URL or a file, read again as they grow old or change."""

import asyncio
import codecs
import logging
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import aiohttp
import msgspec
from joserfc import jwk
from joserfc.errors import JoseError
from yarl import URL

from ledger.model.errors import Invalid, Unavailable
from ledger.model.names import quoted
from ledger.service.coalescer import Coalescer
from ledger.service.proxy import is_loopback, proxy_for

logger = logging.getLogger(__name__)

RENEW_SECONDS = 300.0
COOLDOWN_SECONDS = 10.0  # Between two fetches, however many tokens name a key that is unknown.
STALE_SECONDS = 3600.0  # While the provider is away, its keys are good for this long.
FETCH_SECONDS = 5.0
MAX_BYTES = 1 << 20
MIN_RSA_BITS = 2048
EDWARDS = ("Ed25519", "EdDSA")  # Two names of one algorithm. RFC 9864 replaces the second with the first.


class _KeySet(msgspec.Struct):
    keys: list[dict[str, Any]] | None = None
    jwks_uri: str | None = None  # Only a discovery document has it.


class Jwks:
    """A cache of one JSON Web Key Set."""

    def __init__(self, source: str) -> None:
        self._source = _parse_source(source)
        self._keys: list[jwk.Key] = []
        self._read_at = self._attempted_at = -STALE_SECONDS
        self._renew = Coalescer(self._read)

    async def named(self, kid: str | None) -> list[jwk.Key]:
        """The keys with this id. A token that names none may be signed by any."""
        if time.monotonic() - self._read_at > RENEW_SECONDS or not self._named(kid):
            await self._renew()
        if time.monotonic() - self._read_at > STALE_SECONDS:
            raise Unavailable("the identity provider's keys cannot be read", field="Authorization")
        return self._named(kid)

    def _named(self, kid: str | None) -> list[jwk.Key]:
        return [key for key in self._keys if kid in (None, key.kid)]

    async def _read(self) -> None:
        if time.monotonic() - self._attempted_at < COOLDOWN_SECONDS:
            return
        try:
            if (keys := await self.try_reading()) is not None:
                self._keys = keys
                self._read_at = time.monotonic()
        finally:
            self._attempted_at = time.monotonic()

    async def try_reading(self) -> list[jwk.Key] | None:
        """Read the keys from their source, or else log why that fails."""
        source = self._source
        try:
            data = await (
                _fetch_keys(source) if isinstance(source, URL) else asyncio.to_thread(source.read_bytes)
            )
            return _parse_keys(data)
        except (aiohttp.ClientError, OSError) as error:  # Their text may repeat the URL.
            logger.warning("cannot read the identity provider's keys: %s", type(error).__name__)
        except (Unavailable, ValueError) as error:
            logger.warning("cannot read the identity provider's keys: %s", error)
        return None


def _parse_source(text: str) -> URL | Path:
    if "://" not in text:
        if not Path(text).is_file():
            raise Invalid("is neither a URL nor a file", field="oidc-jwks")
        return Path(text).absolute()
    if (url := trusted_url(text)) is None:
        raise Invalid("expected an https URL; whoever can alter the keys can be any user", field="oidc-jwks")
    return url


def trusted_url(text: str) -> URL | None:
    """Parse a URL, unless someone on the way there could answer in the provider's place."""
    with suppress(ValueError):
        url = URL(text)
        if (url.host and url.scheme == "https") or (url.scheme == "http" and is_loopback(url)):
            return url
    return None


async def fetch(
    url: URL, form: dict[str, str] | None = None, headers: dict[str, str] | None = None
) -> tuple[int, bytes]:
    """Ask the provider for a document, or post it a form. Return the status and the body."""
    method = "GET" if form is None else "POST"
    async with (
        aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(total=FETCH_SECONDS)) as session,
        session.request(
            method, url, data=form, headers=headers, allow_redirects=False, proxy=proxy_for(url)
        ) as response,
    ):
        data = b""
        async for chunk in response.content.iter_any():
            data += chunk
            if len(data) > MAX_BYTES:
                raise Unavailable(f"it answered with more than {MAX_BYTES:,} bytes")
        return response.status, data


async def _fetch_keys(url: URL) -> bytes:
    status, data = await fetch(url)
    if status != 200:
        raise Unavailable(f"it answered {status}")
    return data


def _parse_keys(data: bytes) -> list[jwk.Key]:
    """Parse a key set. As RFC 7517 asks, keys that cannot be used are passed over."""
    document = msgspec.json.decode(data.removeprefix(codecs.BOM_UTF8), type=_KeySet)
    if document.jwks_uri is not None and document.keys is None:
        raise Unavailable(f"it is a discovery document; give --oidc-jwks {quoted(document.jwks_uri)}")
    if document.keys is None:
        raise Unavailable("it is not a key set, since it has no `keys`")
    keys = []
    for fields in document.keys:
        if fields.get("kty") == "OKP" and fields.get("alg") in EDWARDS:
            del fields["alg"]  # A token may use either name.
        with suppress(JoseError, ValueError, TypeError, KeyError):
            if fields["kty"] != "oct" and (fields["kty"] != "RSA" or 6 * len(fields["n"]) >= MIN_RSA_BITS):
                keys.append(jwk.import_key(fields))
    return keys
