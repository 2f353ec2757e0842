"""Cursors. One holds the viewpoint that a list comes from, and the last item given out.

A cursor grants nothing: every page is checked against the token afresh. So it needs no signature,
and works on any node.
"""

import base64
import binascii
import zlib
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import msgspec

from ledger.model.errors import Invalid
from ledger.service.restating.viewpoint import Pin

_Key = TypeVar("_Key")
_Item = TypeVar("_Item")


class Pager(Generic[_Key]):
    """The paging of one request. `question` is whatever must be the same on every page of the list."""

    def __init__(self, key_type: type[_Key], cursor: str | None, limit: int, *question: object) -> None:
        self.limit = limit
        self.pin: Pin | None = None
        self.after: _Key | None = None
        self._checksum = zlib.crc32(msgspec.json.encode(question))
        if cursor is not None:
            try:
                data = base64.b64decode(cursor + "=" * (-len(cursor) % 4), b"-_", validate=True)
                checksum, self.pin, after = msgspec.json.decode(data, type=tuple[int, Pin, msgspec.Raw])
                if checksum != self._checksum:
                    raise Invalid(
                        "belongs to another list; send the same parameters with every page", field="cursor"
                    )
                self.after = msgspec.json.decode(after, type=key_type)
            except (binascii.Error, ValueError, RecursionError):
                raise Invalid("is not the `next` of an earlier page", field="cursor") from None

    def page(
        self, found: Sequence[_Item], pin: Pin, key: Callable[[_Item], _Key]
    ) -> tuple[list[_Item], str | None]:
        """The page and its `next`, from up to `limit + 1` items."""
        if len(found) <= self.limit:
            return list(found), None
        return list(found[: self.limit]), self.cursor(pin, key(found[self.limit - 1]))

    def cursor(self, pin: Pin, after: _Key) -> str:
        """Encode the cursor of the page that follows `after`."""
        data = msgspec.json.encode((self._checksum, pin, after))
        return base64.urlsafe_b64encode(data).decode().rstrip("=")
