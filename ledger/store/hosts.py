"""Which of a URL's hosts is the primary, as far as this process knows.

All pools of one URL share that. So when the quickest of them has found the new primary, the others do not
wait for the old one to time out, and do not go on reading from it if it comes back.
"""

from datetime import datetime
from typing import Any
from weakref import WeakKeyDictionary, WeakValueDictionary

import asyncpg

from ledger.model.errors import Unavailable


class Hosts:
    """The hosts of one URL, and the connections to them. A server is known by the time of its start."""

    def __init__(self, urls: list[str]) -> None:
        self.urls = urls  # One for each host, in the order in which to try them.
        self.primary: datetime | None = None
        self._left: set[datetime] = set()
        self._deposed: set[datetime] = set()
        self._connections: WeakKeyDictionary[asyncpg.Connection[Any], str] = WeakKeyDictionary()

    def move_to(self, server: datetime, expected: datetime | None) -> None:
        """Take a server for the primary, and break every connection to any other.

        `expected` was the primary when the attempt to connect began. Raises `Unavailable` for a server that
        is known to have been replaced, or that has been overtaken by another since.
        """
        if server == self.primary:
            return
        if server in self._deposed or expected != self.primary:
            raise Unavailable("another server has taken its place as the primary")
        if self.primary is not None:
            self._left.add(self.primary)
        self.primary = server
        while self._connections:
            self._connections.popitem()[0].terminate()

    def add(self, connection: "asyncpg.Connection[Any]", url: str) -> None:
        """Note a new connection, and try its host first from now on."""
        self._connections[connection] = url
        self.urls = sorted(self.urls, key=lambda other: other != url)

    def try_last(self, connection: "asyncpg.Connection[Any]") -> None:
        """Try the other hosts before that of a connection which has timed out."""
        url = self._connections.get(connection)
        self.urls = sorted(self.urls, key=lambda other: other == url)

    def depose_all_but(self, server: datetime) -> None:
        """Never return to a server that was left, now that a standby has vouched for this one."""
        if server == self.primary:
            self._deposed |= self._left - {server}
            self._left.clear()


_shared: WeakValueDictionary[tuple[str, ...], Hosts] = WeakValueDictionary()


def shared_hosts(urls: list[str]) -> Hosts:
    """Return the one `Hosts` of this process for these URLs."""
    return _shared.setdefault(tuple(urls), Hosts(urls))
