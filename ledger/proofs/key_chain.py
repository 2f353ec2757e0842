"""What a verifier has learnt of an installation's keys: which they are, and where each retired one ends.

`handover` has the format in which a checkpoint tells of that.
"""

from collections.abc import Sequence
from typing import Self

from ledger.model.errors import Tampered

NO_LIMIT = 2**64 - 1  # The last size of a key whose end in a ledger is not known.


class RetiredKey(Tampered):
    """A retired key has signed past its last checkpoint, or has handed over twice."""

    @classmethod
    def past(cls, last_size: int, size: int) -> Self:
        cause = f"a key that was retired at {last_size} entries has signed {size}"
        return cls(cause, last_size, field="checkpoint")


class KeyChain:
    """One ledger's public keys, the first one first. The ledgers of an installation share the list."""

    def __init__(self, keys: list[bytes]) -> None:
        self.keys = keys
        self._last_sizes: Sequence[int] = ()
        self._largest: dict[bytes, int] = {}  # Of the checkpoints that each key has been seen to sign.

    def learn(self, keys: Sequence[bytes], last_sizes: Sequence[int]) -> None:
        """Take in a verified chain that holds a trusted key. Raises `RetiredKey` if it cannot be true."""
        known = self.keys if len(self.keys) > 1 else []  # A key by itself may stand anywhere in the chain.
        if any(ours != theirs for ours, theirs in zip(known, keys, strict=False)):
            raise RetiredKey(
                "a retired key has handed over to two different keys, so it was stolen", field="checkpoint"
            )
        if len(last_sizes) < len(self._last_sizes):
            last_sizes = self._last_sizes  # A key that is retired itself has no say any more.
        elif len(last_sizes) == len(self._last_sizes):
            last_sizes = list(map(min, last_sizes, self._last_sizes))
        merged = [*keys, *known[len(keys) :]]
        for key, last_size in zip(merged, last_sizes, strict=False):
            if self._largest.get(key, 0) > last_size:
                raise RetiredKey.past(last_size, self._largest[key])
        self.keys[:] = merged
        self._last_sizes = last_sizes

    def admit(self, key: bytes, size: int) -> None:
        """Note that a key has signed a checkpoint. Raises `RetiredKey` if that is past its last one."""
        number = self.keys.index(key)
        if number < len(self._last_sizes) and size > self._last_sizes[number]:
            raise RetiredKey.past(self._last_sizes[number], size)
        self._largest[key] = max(size, self._largest.get(key, 0))
