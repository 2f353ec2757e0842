"""HTTP by hand, for what no client library would send."""

import asyncio
import json
from contextlib import asynccontextmanager
from urllib.parse import urlsplit


@asynccontextmanager
async def dialled(url, sent=b""):
    reader, writer = await asyncio.open_connection("127.0.0.1", urlsplit(url).port)
    writer.write(sent)
    try:
        yield reader, writer
    finally:
        writer.transport.abort()


async def answer(reader):
    """The status and the body of the next answer."""
    head = (await reader.readuntil(b"\r\n\r\n")).decode()
    length = int(head.partition("Content-Length: ")[2].split()[0])
    return int(head.split()[1]), json.loads(await reader.readexactly(length))


def post(ledger, *headers):
    lines = [f"POST {ledger.base}/events HTTP/1.1", "Host: x", "Content-Type: application/json", *headers]
    return "\r\n".join([*lines, f"Authorization: Bearer {ledger.token}", "", ""]).encode()
