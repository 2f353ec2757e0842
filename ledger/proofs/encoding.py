"""The spellings that all C2SP formats share.

Each value has exactly one. Python's `int`, `b64decode` and `splitlines` accept many more.
"""

import base64
import re
from collections.abc import Iterable

from ledger.model.errors import Tampered
from ledger.model.names import quoted
from ledger.proofs.merkle import HASH_BYTES

MAX_NUMBER = 2**63 - 1

_DECIMAL = re.compile(r"0|[1-9][0-9]{0,18}")
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f]")


def format_base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def parse_base64(field: str, text: str) -> bytes:
    try:
        data = base64.b64decode(text, validate=True)
    except ValueError:
        data = None
    if data is None or format_base64(data) != text:
        raise Tampered("is not standard, padded base64", field=field)
    return data


def format_hashes(hashes: Iterable[bytes]) -> str:
    return "".join(f"{format_base64(hash_)}\n" for hash_ in hashes)


def parse_hash(field: str, text: str) -> bytes:
    data = parse_base64(field, text)
    if len(data) != HASH_BYTES:
        raise Tampered(f"expected a hash of {HASH_BYTES} bytes, got {len(data)}", field=field)
    return data


def parse_decimal(field: str, text: str) -> int:
    if not _DECIMAL.fullmatch(text) or int(text) > MAX_NUMBER:
        raise Tampered(f"{quoted(text)} is not a plain decimal number below 2^63", field=field)
    return int(text)


def parse_lines(field: str, data: bytes) -> list[str]:
    """Split UTF-8 into lines. Each must end in a newline, and hold no control character."""
    try:
        text = data.decode()
    except UnicodeDecodeError:
        raise Tampered("is not UTF-8", field=field) from None
    if control := _CONTROL.search(text):
        raise Tampered(f"holds the control character U+{ord(control[0]):04X}", field=field)
    *lines, rest = text.split("\n")
    if rest:
        raise Tampered("does not end in a newline", field=field)
    return lines
