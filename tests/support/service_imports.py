"""Importing into a ledger of a running service."""

import asyncio

from ledger.client import Client
from ledger.importing import import_files
from tests.support.feeds import settled


async def import_to_service(ledger, *paths, **options):
    """Import, and wait until the ledger has put late entries in their place."""

    def work():
        with Client(ledger.url, ledger.token) as client:
            return import_files(client.ledger(ledger.name), *paths, **options)

    result = await asyncio.to_thread(work)
    await settled(ledger)
    return result
