"""Committing to display names, and encrypting them under keys that can be destroyed.

A ledger's key has a generation, which is the number of erasures in its log. Each generation is a hash of the
one before. So every node can work out the next key by itself, and nobody can work out an earlier one.
"""

import hmac
import secrets
from collections.abc import Iterable
from hashlib import sha256
from typing import NamedTuple, Self

import msgspec
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from ledger.model.errors import Tampered
from ledger.wire.names import DisplayNames, SaltedNames

KEY_BYTES = 32
MAX_GENERATIONS_AHEAD = (
    1000  # A row may be newer than its reader's log, but a forged one must not cost hours.
)

_SALT_BYTES = 32
_NONCE_BYTES = 12
_PADDED_TO = 256  # So that the length of a dead row does not give a name away.
_decoder = msgspec.json.Decoder(SaltedNames)


def salted(names: DisplayNames) -> SaltedNames:
    return SaltedNames(names.principal, names.name, names.aliases, salt=secrets.token_bytes(_SALT_BYTES))


def commitment_to(names: SaltedNames) -> str:
    """What the log holds of these names. docs/reference/format.md has the recipe, which must never change."""
    lines = ("acl-ledger names 1", names.principal, names.name or "", *names.aliases)
    return hmac.digest(names.salt, msgspec.json.encode(lines), "sha256").hex()


class SealedNames(NamedTuple):
    """One principal's names as the database holds them."""

    principal: str
    position: int
    generation: int
    key_id: bytes
    ciphertext: bytes


class NameKey(NamedTuple):
    generation: int
    secret: bytes

    def __repr__(self) -> str:
        return f"NameKey({self.generation}, {self.id.hex()})"

    @classmethod
    def generate(cls, generation: int) -> Self:
        return cls(generation, secrets.token_bytes(KEY_BYTES))

    @property
    def id(self) -> bytes:
        return sha256(b"acl-ledger name key id\n" + self.secret).digest()[:8]

    @property
    def is_well_formed(self) -> bool:
        return self.generation >= 0 and len(self.secret) == KEY_BYTES

    def advanced(self, generation: int) -> "NameKey":
        """This key at a later generation. One that is there already, or beyond, stays as it is."""
        secret = self.secret
        for _ in range(self.generation, generation):
            secret = sha256(b"acl-ledger next name key\n" + secret).digest()
        return NameKey(max(self.generation, generation), secret)

    def seal(self, names: SaltedNames, position: int) -> SealedNames:
        text = msgspec.json.encode(names)
        padded = text + b" " * (-len(text) % _PADDED_TO)
        nonce = secrets.token_bytes(_NONCE_BYTES)
        ciphertext = nonce + ChaCha20Poly1305(self.secret).encrypt(nonce, padded, None)
        return SealedNames(names.principal, position, self.generation, self.id, ciphertext)


class Unsealer:
    """Opens rows with some keys, and with their later generations. `generation` is that of the log."""

    def __init__(self, keys: Iterable[NameKey], generation: int) -> None:
        self._keys = list(keys)
        self._last_generation = generation + MAX_GENERATIONS_AHEAD
        self._ciphers: dict[int, dict[bytes, ChaCha20Poly1305]] = {}

    def open(self, row: SealedNames, commitment: str | None) -> SaltedNames | None:
        """Return a row's names, or None if its key is lacking.

        Raises `Tampered` unless they are its principal's, and the ones that were committed to.
        """
        if (cipher := self._ciphers_of(row.generation).get(row.key_id)) is None:
            return None
        try:
            text = cipher.decrypt(row.ciphertext[:_NONCE_BYTES], row.ciphertext[_NONCE_BYTES:], None)
            names = _decoder.decode(text)
        except (InvalidTag, ValueError, RecursionError):
            raise Tampered("the names are damaged") from None
        if names.principal != row.principal or commitment_to(names) != commitment:
            raise Tampered("the names are not those that the log commits to")
        return names

    def _ciphers_of(self, generation: int) -> dict[bytes, ChaCha20Poly1305]:
        if generation > self._last_generation:
            return {}
        if generation not in self._ciphers:
            keys = (key.advanced(generation) for key in self._keys)
            self._ciphers[generation] = {key.id: ChaCha20Poly1305(key.secret) for key in keys}
        return self._ciphers[generation]
