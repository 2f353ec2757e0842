"""A log in memory, and the tree of RFC 6962 computed the slow and obvious way."""

from hashlib import sha256

from ledger.proofs.checkpoint import sign_checkpoint
from ledger.proofs.note import Signer
from ledger.proofs.tiles import format_bundle, parse_path

SIGNER = Signer("example.com/ledger", bytes(range(32)))

# The leaves of the test vectors that implementations of RFC 6962 share.
RFC_LEAVES = [
    bytes.fromhex(leaf)
    for leaf in (
        "",
        "00",
        "10",
        "2021",
        "3031",
        "40414243",
        "5051525354555657",
        "606162636465666768696a6b6c6d6e6f",
    )
]


def plain_root(entries):
    if len(entries) < 2:
        return sha256(b"".join(b"\x00" + entry for entry in entries)).digest()
    half = 1
    while half * 2 < len(entries):
        half *= 2
    return sha256(b"\x01" + plain_root(entries[:half]) + plain_root(entries[half:])).digest()


def numbered(count):
    return [b"entry %d" % position for position in range(count)]


class MemoryLog:
    """Serves the files of a tlog-tiles directory, and remembers which were asked for."""

    def __init__(self, signer, entries):
        self.entries = list(entries)
        self.note = sign_checkpoint(signer, len(self.entries), plain_root(self.entries))
        self.asked = []

    def file(self, path):
        self.asked.append(path)
        if path == "checkpoint":
            return self.note
        tile, is_bundle = parse_path(path)
        assert tile.stop <= len(self.entries)
        if is_bundle:
            return format_bundle(self.entries[tile.start : tile.stop])
        step = 256**tile.level
        return b"".join(
            plain_root(self.entries[start : start + step]) for start in range(tile.start, tile.stop, step)
        )
