"""Signed notes and their Ed25519 keys (c2sp.org/signed-note).

note          the text's lines, an empty line, then signature lines
signature     — NAME base64(key id || signature over the text)
key id        SHA-256(NAME || newline || type || public key), first 4 bytes
vkey          NAME+hex(key id)+base64(type || public key)
private key   PRIVATE+KEY+NAME+hex(key id)+base64(type || seed), as Go writes it
"""

import re
import secrets
from collections.abc import Sequence
from functools import lru_cache
from hashlib import sha256
from typing import NamedTuple

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from ledger.model.errors import Invalid, Tampered
from ledger.model.names import quoted
from ledger.proofs.encoding import format_base64, parse_base64, parse_lines
from ledger.proofs.key_chain import KeyChain

# The types of key.
ED25519 = 0x01
COSIGNATURE = 0x04

KEY_BYTES = 32
KEY_ID_BYTES = 4
MAX_SIGNATURES = 100
MAX_NOTE_BYTES = 1 << 20

_NAME = r"[^\s+\x00-\x1f\ud800-\udfff]+"
_KEY = re.compile(rf"({_NAME})\+([0-9a-f]{{8}})\+([A-Za-z0-9+/]{{44}})")
_SIGNATURE = re.compile(rf"— ({_NAME}) (\S+)")
_PRIVATE = "PRIVATE+KEY+"


class Signature(NamedTuple):
    """One signature line of a note."""

    name: str
    key_id: bytes
    data: bytes

    def line(self) -> bytes:
        return f"— {self.name} {format_base64(self.key_id + self.data)}\n".encode()


class Handover(NamedTuple):
    """A retired key, and its signature on the next one."""

    public_key: bytes
    signature: bytes


class Verifier:
    """A public key under a name. Its `chain` learns of earlier and later keys as checkpoints are opened."""

    def __init__(
        self, name: str, public_key: bytes, key_type: int = ED25519, *, keys: list[bytes] | None = None
    ) -> None:
        if not re.fullmatch(_NAME, name):
            raise Invalid(
                f"{quoted(name)} is empty, or holds a space, a control character or +", field="origin"
            )
        self.name = name
        self.public_key = public_key
        self.key_type = key_type
        self.chain = KeyChain(keys or [public_key])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Verifier) and self.vkey == other.vkey

    def __hash__(self) -> int:
        return hash(self.vkey)

    def __repr__(self) -> str:
        return f"<Verifier {self.vkey}>"

    @classmethod
    def parse(cls, vkey: str, key_type: int = ED25519) -> "Verifier":
        """Parse a vkey. Raises `Invalid` if it is malformed, of another type, or a private key."""
        if vkey.lstrip().startswith(_PRIVATE):
            raise Invalid("is a private key, which must stay secret", field="vkey")
        name, key_id, public_key = _parse_key("vkey", vkey, key_type)
        verifier = cls(name, public_key, key_type)
        if verifier.key_id != key_id:
            raise Invalid("its id does not belong to its name and key", field="vkey")
        return verifier

    @property
    def key_id(self) -> bytes:
        named_key = f"{self.name}\n".encode() + bytes([self.key_type]) + self.public_key
        return sha256(named_key).digest()[:KEY_ID_BYTES]

    @property
    def vkey(self) -> str:
        return _format_key(self, self.public_key)

    def renamed(self, name: str) -> "Verifier":
        return Verifier(name, self.public_key, self.key_type, keys=self.chain.keys)

    @property
    def first(self) -> "Verifier":
        """The earliest key that is known, as one that has learnt nothing."""
        return Verifier(self.name, self.chain.keys[0])

    @property
    def latest(self) -> "Verifier":
        """The latest key that is known, as one that has learnt nothing."""
        return Verifier(self.name, self.chain.keys[-1])

    def own(self, signatures: list[Signature]) -> list[Signature]:
        """Those signatures that claim to be by this key."""
        return [each for each in signatures if each.name == self.name and each.key_id == self.key_id]

    def verifies(self, message: bytes, signature: bytes) -> bool:
        verify = _verify_short if len(message) + len(signature) <= _SHORT_BYTES else _verify
        return verify(self.public_key, message, signature)


def _verify(public_key: bytes, message: bytes, signature: bytes) -> bool:
    try:
        Ed25519PublicKey.from_public_bytes(public_key).verify(signature, message)
    except InvalidSignature:
        return False
    return True


# A node opens each ledger's head several times as it starts, and again in every round of verification.
_verify_short = lru_cache(maxsize=8192)(_verify)
_SHORT_BYTES = 512


class Signer:
    """A private key under a name, with the hand-overs that lead to it. `keys` are all the public ones."""

    def __init__(self, name: str, seed: bytes, handovers: Sequence[Handover] = ()) -> None:
        self._key = Ed25519PrivateKey.from_private_bytes(seed)
        self.name = name
        self.handovers = tuple(handovers)
        self.keys = (*(each.public_key for each in handovers), self._key.public_key().public_bytes_raw())
        self.verifier = Verifier(name, self.keys[-1], keys=list(self.keys))
        self._key_id = self.verifier.key_id

    def __repr__(self) -> str:
        return f"<Signer for {self.verifier.vkey}>"

    @classmethod
    def generate(cls, name: str) -> "Signer":
        return cls(name, secrets.token_bytes(KEY_BYTES))

    @classmethod
    def parse(cls, text: str) -> "Signer":
        """Read what `text` wrote. No error repeats any of it."""
        if not text.startswith(_PRIVATE):
            raise Invalid(f"signing key: does not start with {_PRIVATE}")
        name, key_id, seed = _parse_key("signing key", text.removeprefix(_PRIVATE), ED25519)
        signer = cls(name, seed)
        if signer.verifier.key_id != key_id:
            raise Invalid("signing key: its id does not belong to its name and key")
        return signer

    def text(self) -> str:
        """The secret, as the first line of a key file holds it."""
        return _PRIVATE + _format_key(self.verifier, self._key.private_bytes_raw())

    def renamed(self, name: str) -> "Signer":
        return Signer(name, self._key.private_bytes_raw(), self.handovers)

    def succeeding(self, handovers: Sequence[Handover]) -> "Signer":
        return Signer(self.name, self._key.private_bytes_raw(), handovers)

    def sign(self, text: bytes) -> Signature:
        return Signature(self.name, self._key_id, self._key.sign(text))


def sign_note(signer: Signer, text: bytes) -> bytes:
    return text + b"\n" + signer.sign(text).line()


def open_note(note: bytes, verifier: Verifier, field: str = "note") -> bytes:
    """Verify this key's signature, and return the note's text. Other keys' signatures are passed over."""
    text, signatures = split_note(note, field)
    own = verifier.own(signatures)
    if not own:
        raise Tampered(f"is not signed by the key {quoted(verifier.vkey)}", field=field)
    if not all(verifier.verifies(text, signature.data) for signature in own):
        raise Tampered(f"the signature of {quoted(verifier.name)} does not verify", field=field)
    return text


def split_note(note: bytes, field: str = "note") -> tuple[bytes, list[Signature]]:
    """A note's text and signatures, neither of them verified."""
    if len(note) > MAX_NOTE_BYTES:
        raise Tampered(f"is longer than {MAX_NOTE_BYTES:,} bytes", field=field)
    parse_lines(field, note)
    text, separator, signatures = note.rpartition(b"\n\n")
    if not separator:
        raise Tampered("lacks the empty line before its signatures", field=field)
    return text + b"\n", parse_signatures(field, signatures)


def parse_signatures(field: str, data: bytes) -> list[Signature]:
    lines = parse_lines(field, data)
    if not 0 < len(lines) <= MAX_SIGNATURES:
        raise Tampered(f"expected 1 to {MAX_SIGNATURES} signatures, got {len(lines)}", field=field)
    signatures = []
    for line in lines:
        match = _SIGNATURE.fullmatch(line)
        blob = parse_base64(f"{field}: signature", match[2]) if match else b""
        if not match or len(blob) <= KEY_ID_BYTES:
            raise Tampered(f"{quoted(line)} is not a signature line", field=field)
        signatures.append(Signature(match[1], blob[:KEY_ID_BYTES], blob[KEY_ID_BYTES:]))
    return signatures


def _format_key(verifier: Verifier, key: bytes) -> str:
    return f"{verifier.name}+{verifier.key_id.hex()}+{format_base64(bytes([verifier.key_type]) + key)}"


def _parse_key(field: str, text: str, key_type: int) -> tuple[str, bytes, bytes]:
    """Split a key's text into its name, id and bytes. It may end in a newline, as a file does."""
    match = _KEY.fullmatch(text.removesuffix("\n"))
    if not match:
        raise Invalid("expected NAME+ID+KEY, with 8 hex digits and an Ed25519 key in base64", field=field)
    typed_key = parse_base64(field, match[3])
    if typed_key[0] != key_type:
        raise Invalid(f"expected a key of type {key_type}, got one of type {typed_key[0]}", field=field)
    return match[1], bytes.fromhex(match[2]), typed_key[1:]
