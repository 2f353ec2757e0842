"""Sending the next signing key to a node through the database, which may be read and written by anyone.

A node enrols the public half of its own X25519 key, signed with the signing key. So a database login
cannot enrol. The next key is encrypted under the present one, and then to the node (HPKE, RFC 9180). So
neither a stolen signing key nor a stolen node key opens a parcel by itself.
"""

import base64
import hmac
import secrets

from cryptography.exceptions import InvalidTag
from cryptography.fernet import Fernet, InvalidToken
from cryptography.hazmat.primitives import hpke
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from ledger.model.errors import Invalid
from ledger.proofs.keys import format_key_file, parse_key_file
from ledger.proofs.note import KEY_BYTES, Signer, Verifier
from ledger.service.datadir import DataDir, write_secret_once
from ledger.store.node_keys import Enrolment

_SUITE = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.CHACHA20_POLY1305)
_PURPOSE = b"acl-ledger next signing key"


def load_or_create_node_key(data_dir: DataDir) -> X25519PrivateKey:
    path = data_dir.node_key
    if not path.exists():
        write_secret_once(path, secrets.token_hex(KEY_BYTES))
    try:
        return X25519PrivateKey.from_private_bytes(bytes.fromhex(path.read_text()))
    except ValueError:
        raise Invalid(f"{path} is damaged; remove it, and another is made", field="data-dir") from None


def enrol(signer: Signer, node: str, node_key: bytes) -> Enrolment:
    return Enrolment(node_key, node, signer.sign(_enrolment_text(node, node_key)).data)


def is_enrolled_by(key: Verifier, enrolment: Enrolment) -> bool:
    return key.verifies(_enrolment_text(enrolment.node, enrolment.node_key), enrolment.signature)


def seal_parcel(present: Signer, following: Signer, node_key: bytes) -> bytes:
    inner = _cipher(present).encrypt(format_key_file(following).encode())
    return _SUITE.encrypt(inner, X25519PublicKey.from_public_bytes(node_key), info=_PURPOSE)


def open_parcel(present: Signer, parcel: bytes, node_key: X25519PrivateKey) -> Signer | None:
    """Return the key in a parcel, or None if it is damaged or not for this node and this key."""
    try:
        inner = _SUITE.decrypt(parcel, node_key, info=_PURPOSE)
        return parse_key_file(_cipher(present).decrypt(inner).decode())
    except (InvalidTag, InvalidToken, ValueError, Invalid):
        return None


def _enrolment_text(node: str, node_key: bytes) -> bytes:
    return f"acl-ledger node 1\n{node_key.hex()}\n{node}\n".encode()


def _cipher(signer: Signer) -> Fernet:
    return Fernet(base64.urlsafe_b64encode(hmac.digest(signer.text().encode(), _PURPOSE, "sha256")))
