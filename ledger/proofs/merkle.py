"""The Merkle tree of RFC 6962, with its two proofs.

    leaf = SHA-256(0x00 || entry)        node = SHA-256(0x01 || left || right)

The left child of a node covers the largest power of two of leaves that leaves the right child any.
So a tree is a row of perfect subtrees, one for each bit set in its size, joined from the right.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from hashlib import sha256
from typing import NamedTuple

from ledger.model.errors import Tampered

HASH_BYTES = 32
TILE_HEIGHT = 8  # Only every eighth level of the tree is stored.
EMPTY_ROOT = sha256().digest()

_LEAF, _NODE = sha256(b"\x00"), sha256(b"\x01")  # Copying a hash is quicker than starting one.

# Gives the root over the leaves from `start` up to, but not including, `stop`.
Subtrees = Callable[[int, int], bytes]


class TreeHash(NamedTuple):
    """The root over the 256^level leaves that start at index * 256^level."""

    level: int
    index: int  # type: ignore[assignment]  # It hides tuple.index, which nobody needs.
    hash: bytes


def leaf_hash(entry: bytes) -> bytes:
    digest = _LEAF.copy()
    digest.update(entry)
    return digest.digest()


def node_hash(left: bytes, right: bytes) -> bytes:
    digest = _NODE.copy()
    digest.update(left + right)
    return digest.digest()


def join_subtrees(roots: Sequence[bytes]) -> bytes:
    """The root over a row of perfect subtrees, the largest first."""
    root = roots[-1] if roots else EMPTY_ROOT
    for left in reversed(roots[:-1]):
        root = node_hash(left, root)
    return root


def root_of(hashes: Iterable[bytes]) -> bytes:
    """Compute the root of the tree over these leaf hashes."""
    tree = Frontier()
    tree.extend(hashes)
    return tree.root()


class Frontier:
    """All that appending needs of a tree: the roots of its perfect subtrees, the largest first."""

    __slots__ = ("hashes", "size")

    def __init__(self, size: int = 0, hashes: Iterable[bytes] = ()) -> None:
        self.size = size
        self.hashes = list(hashes)
        if size < 0 or len(self.hashes) != size.bit_count():
            raise Tampered(f"frontier: {len(self.hashes)} hashes cannot stand for {size} entries")

    def copy(self) -> "Frontier":
        return Frontier(self.size, self.hashes)

    def root(self) -> bytes:
        return join_subtrees(self.hashes)

    def extend(self, leaf_hashes: Iterable[bytes]) -> list[TreeHash]:
        """Add leaves. Returns the hashes that this completes at the tile levels above the leaves."""
        completed = []
        roots = self.hashes
        for root in leaf_hashes:
            # As in counting: each trailing 1 of the old size carries, and joins two subtrees.
            index, height = self.size, 0
            while index & 1:
                root = node_hash(roots.pop(), root)
                index >>= 1
                height += 1
                if height % TILE_HEIGHT == 0:
                    completed.append(TreeHash(height // TILE_HEIGHT, index, root))
            roots.append(root)
            self.size += 1
        return completed


def prove_inclusion(index: int, size: int, subtree: Subtrees) -> list[bytes]:
    """The siblings of a leaf and of its ancestors, from the bottom up."""
    return [subtree(*sibling) for sibling in _siblings(index, index + 1, size)]


def check_inclusion(index: int, size: int, leaf: bytes, root: bytes, proof: Sequence[bytes]) -> None:
    """Check that the tree with this size and root has this leaf at `index`."""
    if not 0 <= index < size:
        raise Tampered(f"proof: a log of {size} entries has no position {index}")
    if _implied_roots(index, index + 1, size, leaf, proof)[1] != root:
        raise Tampered(f"proof: does not lead from the entry at position {index} to the signed root", index)


def prove_consistency(old_size: int, size: int, subtree: Subtrees) -> list[bytes]:
    """The old tree's last perfect subtree, unless that is all of it, and the way from there to the root."""
    if old_size in (0, size):
        return []
    start = _last_subtree_start(old_size)
    path = [subtree(*sibling) for sibling in _siblings(start, old_size, size)]
    return [subtree(start, old_size), *path] if start else path


def check_consistency(old_size: int, old_root: bytes, size: int, root: bytes, proof: Sequence[bytes]) -> None:
    """Check that the tree of `size` leaves begins with the tree of `old_size` leaves."""
    if not 0 <= old_size <= size:
        is_consistent = False
    elif old_size == 0:
        is_consistent = not proof and old_root == EMPTY_ROOT and (size > 0 or root == EMPTY_ROOT)
    elif old_size == size:
        is_consistent = not proof and old_root == root
    else:
        start = _last_subtree_start(old_size)
        path = proof if start else [old_root, *proof]
        is_consistent = bool(path) and _implied_roots(start, old_size, size, path[0], path[1:]) == (
            old_root,
            root,
        )
    if not is_consistent:
        raise Tampered(f"proof: the log of {size} entries does not extend that of {old_size}")


def perfect_subtrees(start: int, stop: int) -> Iterator[tuple[int, int]]:
    """The first leaf and the height of each perfect subtree of a node, the largest first."""
    while start < stop:
        height = (stop - start).bit_length() - 1
        yield start, height
        start += 1 << height


def _last_subtree_start(size: int) -> int:
    return size & (size - 1)


def _siblings(start: int, stop: int, size: int) -> list[tuple[int, int]]:
    """The leaves under each sibling on the way from the perfect subtree over [start, stop) to the root."""
    if not 0 <= start < stop <= size:
        raise ValueError(f"a tree of {size} leaves has no leaves {start} to {stop - 1}")
    siblings = []
    low = 0
    high = size
    while (low, high) != (start, stop):
        middle = low + (1 << (high - low - 1).bit_length() - 1)
        if start < middle:
            siblings.append((middle, high))
            high = middle
        else:
            siblings.append((low, middle))
            low = middle
    return siblings[::-1]


def _implied_roots(
    start: int, stop: int, size: int, node: bytes, proof: Sequence[bytes]
) -> tuple[bytes, bytes]:
    """From the root over [start, stop), the roots that a proof implies for [0, stop) and for [0, size)."""
    siblings = _siblings(start, stop, size)
    if len(proof) != len(siblings) or any(len(hash_) != HASH_BYTES for hash_ in (node, *proof)):
        raise Tampered(f"proof: expected {len(siblings)} sibling hashes of {HASH_BYTES} bytes each")
    prefix = node
    for (sibling_start, _), sibling in zip(siblings, proof, strict=True):
        if sibling_start < start:
            prefix, node = node_hash(sibling, prefix), node_hash(sibling, node)
        else:
            node = node_hash(node, sibling)
    return prefix, node
