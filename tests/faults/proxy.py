"""A TCP proxy on loopback between one node and one PostgreSQL, which can be cut."""

import asyncio
import re
from contextlib import suppress

_COMMIT = b"COMMIT\x00"  # How a client's simple query ends, and how the server's reply is tagged.
_ORIGIN = re.compile(rb"acl-ledger/[0-9a-f]{16}/")  # How a checkpoint begins.


class Proxy:
    """It forwards to the port `target`. With none, it hangs up on everyone."""

    def __init__(self):
        self.target = None
        self._cut = None
        self._links = {}

    async def __aenter__(self):
        self._listener = await asyncio.start_server(self._link, "127.0.0.1", 0)
        self.port = self._listener.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *_):
        self._listener.close()
        links = list(self._links)
        self.redirect(None)
        await asyncio.gather(*links)

    def redirect(self, target):
        """Break every connection. New ones go to this port."""
        self.target = target
        for writers in self._links.values():
            for writer in writers:
                writer.transport.abort()

    async def cut_next_commit(self, *, after):
        """Break the next append's connection: just before its COMMIT, or `after` it, before the reply."""
        self._cut = after, asyncio.get_running_loop().create_future()
        await self._cut[1]

    async def _link(self, from_node, to_node):
        self._links[asyncio.current_task()] = writers = [to_node]
        appending = False

        def passes(data, is_reply):
            nonlocal appending
            appending = appending or (not is_reply and _ORIGIN.search(data))
            if appending and _COMMIT in data:
                if self._cut is not None and self._cut[0] == is_reply:
                    self._cut = self._cut[1].set_result(None)
                    return False
                appending = not is_reply
            return True

        async def pump(reader, writer, is_reply):
            with suppress(OSError):
                while (data := await reader.read(1 << 16)) and passes(data, is_reply):
                    writer.write(data)
                    await writer.drain()
            for each in writers:
                each.close()

        try:
            with suppress(OSError):
                if self.target is not None:
                    from_server, to_server = await asyncio.open_connection("127.0.0.1", self.target)
                    writers.append(to_server)
                    await asyncio.gather(pump(from_node, to_server, False), pump(from_server, to_node, True))
        finally:
            to_node.close()
            del self._links[asyncio.current_task()]
