"""All that a state has under one id, and its form in a file.

The principals and rights of a resource's rows are its `acl`, which very many resources have in common. It
is stored once. Only the positions behind each row, its stamps, are stored with the resource.
"""

from collections.abc import Mapping
from datetime import datetime
from typing import NamedTuple

import msgspec
from msgspec.structs import astuple

from ledger.model.facts import Node, Row
from ledger.model.layers import Layers
from ledger.model.tiers import NOTHING

Acl = tuple[tuple[str, tuple[str, ...], tuple[str, ...]], ...]
_Stamp = tuple[int, tuple[tuple[str, int], ...], str | None, Layers]

encode = msgspec.msgpack.Encoder().encode
decode_acl = msgspec.msgpack.Decoder(Acl).decode
_decode_data = msgspec.msgpack.Decoder(tuple[list[str | int | bool | None], int, list[_Stamp]]).decode
_decode_time = msgspec.msgpack.Decoder(datetime).decode


class StateRecord(NamedTuple):
    node: Node | None
    rows: Mapping[str, Row]
    version: int


NO_RECORD = StateRecord(None, NOTHING, 0)


def encode_record(record: StateRecord) -> tuple[Acl, bytes]:
    """Split a record into its ACL and the rest, less its id."""
    acl = []
    stamps = []
    for principal, row in sorted(record.rows.items()):
        acl.append((principal, row.allow, row.deny))
        stamps.append((row.changed, row.earlier, row.copied_from, row.layers))
    fields = () if record.node is None else astuple(record.node)[1:]
    return tuple(acl), encode((fields, record.version, stamps))


def decode_record(id: str, acl: Acl, data: bytes) -> StateRecord:
    fields, version, stamps = _decode_data(data)
    rows = {
        principal: Row(allow, deny, *stamp)
        for (principal, allow, deny), stamp in zip(acl, stamps, strict=True)
    }
    return StateRecord(Node(id, *fields) if fields else None, rows or NOTHING, version)  # type: ignore[arg-type]


def decode_node(id: str, data: bytes) -> Node | None:
    fields = _decode_data(data)[0]
    return Node(id, *fields) if fields else None  # type: ignore[arg-type]


def encode_value(value: object) -> object:
    """The value of a link's item: True, a position or a time."""
    return encode(value) if isinstance(value, datetime) else value


def decode_value(stored: object) -> object:
    return _decode_time(stored) if isinstance(stored, bytes) else stored
