"""The container of an evidence file: a ZIP archive whose comment signs every byte before it.

docs/reference/evidence.md has the format. It allows one layout, so an archive is read by taking out its
members and laying them out again. If that gives the same bytes, no other ZIP reader can find anything else
in it. `zipfile` accepts many layouts, and does not promise to write the same one in every Python.
"""

import struct
import zlib
from collections.abc import Mapping, Sequence
from hashlib import sha256
from typing import NamedTuple

from ledger.model.errors import Tampered, TooLarge
from ledger.model.names import quoted
from ledger.proofs.checkpoint import Checkpoint, open_checkpoint, signing_key
from ledger.proofs.encoding import format_base64, parse_base64
from ledger.proofs.note import MAX_NOTE_BYTES, Signer, Verifier

CHECKPOINT = "checkpoint"
MAX_BYTES = 128 * 2**20  # Of the file, and of its members together.

_LABEL = "acl-ledger evidence 1"  # No origin holds a space, so what is signed cannot pass for a checkpoint.
_COMMENT_START = f"{_LABEL} ".encode()
_COMMENT_BYTES = len(_COMMENT_START) + 88  # An Ed25519 signature in base64.

_LOCAL = struct.Struct("<4s5H3I2H")
_CENTRAL = struct.Struct("<4s6H3I5H2I")
_END = struct.Struct("<4s4H2IH")
_LOCAL_MAGIC = b"PK\x03\x04"
_FIXED = (20, 0, 8, 0, 0x21)  # Version 2.0, no flags, deflated, at 00:00 on 1 January 1980.
_RAW_DEFLATE = -zlib.MAX_WBITS


class _Member(NamedTuple):
    name: bytes
    crc: int
    size: int
    deflated: bytes


def is_archive(data: bytes) -> bool:
    """Whether this is meant as evidence. Either end may be damaged."""
    return data.startswith(b"PK") or data[-_COMMENT_BYTES:].startswith(_COMMENT_START)


def sign_archive(signer: Signer, files: Mapping[str, bytes]) -> bytes:
    """Pack and sign files. The first is a `CHECKPOINT` that the same key has signed."""
    if (size := sum(map(len, files.values()))) > MAX_BYTES:
        raise TooLarge(f"would hold {size:,} bytes, and the limit is {MAX_BYTES:,}", field="evidence")
    members = [
        _Member(name.encode(), zlib.crc32(data), len(data), zlib.compress(data, wbits=_RAW_DEFLATE))
        for name, data in files.items()
    ]
    body = _laid_out(members)
    return body + _COMMENT_START + format_base64(signer.sign(_signed_text(signer.name, body)).data).encode()


def open_archive(
    data: bytes, names: Sequence[str], verifier: Verifier
) -> tuple[Checkpoint, dict[str, bytes]]:
    """Verify an archive that has just these members, and return its checkpoint and its files.

    Nothing but the checkpoint, which says whose signature to expect, is inflated before that has verified.
    """
    if len(data) > MAX_BYTES:
        raise _refused(f"is longer than {MAX_BYTES:,} bytes")
    body, comment = data[:-_COMMENT_BYTES], data[-_COMMENT_BYTES:]
    if not comment.startswith(_COMMENT_START):
        raise _refused(
            f"does not end in a signature of the format {_LABEL!r}; it was changed, or is no evidence"
        )
    signature = parse_base64("evidence: signature", comment[len(_COMMENT_START) :].decode("latin-1"))
    members = _members(body, names)
    note = _inflated(members[CHECKPOINT], MAX_NOTE_BYTES)
    checkpoint = open_checkpoint(note, verifier)
    if not signing_key(note, verifier).verifies(_signed_text(verifier.name, body), signature):
        raise _refused("its signature does not verify, so the file is not as it was signed")
    return checkpoint, {name: _inflated(member, MAX_BYTES) for name, member in members.items()}


def _signed_text(origin: str, body: bytes) -> bytes:
    return f"{_LABEL}\n{origin}\n{sha256(body).hexdigest()}\n".encode()


def _laid_out(members: Sequence[_Member]) -> bytes:
    """The archive up to its comment."""
    parts = []
    directory = b""
    offset = 0
    for name, crc, size, deflated in members:
        fields = (*_FIXED, crc, len(deflated), size, len(name), 0)
        parts += [_LOCAL.pack(_LOCAL_MAGIC, *fields), name, deflated]
        directory += _CENTRAL.pack(b"PK\x01\x02", _FIXED[0], *fields, 0, 0, 0, 0, offset) + name
        offset += _LOCAL.size + len(name) + len(deflated)
    count = len(members)
    end = _END.pack(b"PK\x05\x06", 0, 0, count, count, len(directory), offset, _COMMENT_BYTES)
    return b"".join([*parts, directory, end])


def _members(body: bytes, names: Sequence[str]) -> dict[str, _Member]:
    members = {}
    offset = 0
    for name in names:
        start = offset + _LOCAL.size
        if start > len(body) or not body.startswith(_LOCAL_MAGIC, offset):
            raise _refused(f"lacks the member {name}")
        *_, crc, length, size, name_length, _ = _LOCAL.unpack_from(body, offset)
        found = body[start : start + name_length]
        if found != name.encode():
            raise _refused(f"has {quoted(found.decode(errors='replace'))} where {name} belongs")
        offset = start + name_length + length
        members[name] = _Member(found, crc, size, body[start + name_length : offset])
    if _laid_out(list(members.values())) != body:
        raise _refused("has a further member, or its ZIP headers were changed")
    if sum(member.size for member in members.values()) > MAX_BYTES:
        raise _refused(f"its members claim more than {MAX_BYTES:,} bytes")
    return members


def _inflated(member: _Member, most: int) -> bytes:
    inflater = zlib.decompressobj(_RAW_DEFLATE)
    damaged = _refused(f"the member {member.name.decode()} is damaged, or longer than it may be")
    try:
        data = inflater.decompress(member.deflated, min(member.size, most) + 1)
    except zlib.error:
        raise damaged from None
    if not inflater.eof or inflater.unused_data or (len(data), zlib.crc32(data)) != (member.size, member.crc):
        raise damaged
    return data


def _refused(cause: str) -> Tampered:
    return Tampered(cause, field="evidence")
