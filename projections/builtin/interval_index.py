"""Finding the rows that held at a position, without reading those that had ended long before.

An index on (key, since) would make a question about today read every row that its key ever had. So
a row that has ended is filed under its `block`: the smallest aligned run of 256, 4,096, 65,536, …
positions that contains its period. One position lies in one block of each size, so a question looks
into a handful of blocks. A row is in a large block only if it crosses the border between two of the
sixteen smaller ones, and the periods of one fact do not overlap, so few rows are read in vain.
"""

OPEN = 0  # The block of a row that still holds.

_SMALLEST_BITS = 8
_STEP_BITS = 4


def block_of(since: int, until: int) -> int:
    """The smallest block that contains the period from `since` up to `until`."""
    return _block(since, _bits_for(since ^ (until - 1)))


def block_in_sql(since: str, until: str) -> str:
    """`block_of`, for two columns. A step is one hexadecimal digit."""
    bits = f"greatest({_SMALLEST_BITS}, {_STEP_BITS} * length(to_hex({since} # ({until} - 1))))"
    return f"(({since} >> {bits}) << 6) | {bits}"


def blocks_around(position: int, size: int) -> list[int]:
    """Where the rows that held at this position are, in a build of `size` entries."""
    sizes = range(_SMALLEST_BITS, _bits_for(size) + 1, _STEP_BITS)
    return [OPEN, *(_block(position, bits) for bits in sizes)]


def _bits_for(number: int) -> int:
    return max(_SMALLEST_BITS, -(-number.bit_length() // _STEP_BITS) * _STEP_BITS)


def _block(position: int, bits: int) -> int:
    return (position >> bits) << 6 | bits
