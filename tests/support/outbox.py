"""What an application does with its outbox."""

import json


async def emit(connection, ledger, *events):
    """Call the outbox's function once for each event."""
    for event in events:
        await connection.execute("SELECT acl_outbox.emit($1, $2)", ledger.name, json.dumps(event))


async def logged_types(ledger):
    """The type of each event that a ledger was sent, in the order of its log."""
    return [item["type"] for item in await ledger.pages("events", "events", after=0)]
