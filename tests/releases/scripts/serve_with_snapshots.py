"""The command of release 12ad805, with a node that takes its snapshots at SIGUSR1, however short its logs.

The snapshot of the ledger `marked` gives the resource `mark` a name that is not in the log. So a node
that answers with that name has started from the snapshot.
"""

import asyncio
import importlib
import signal
from unittest.mock import patch

from msgspec.structs import replace

# These are that release's private names. They are imported as text, so that a rename leaves them alone.
cli = importlib.import_module("ledger.cli")
snapshots = importlib.import_module("ledger.service.snapshots")
NodeChange = importlib.import_module("ledger.model.state").NodeChange


async def take_snapshots_when_asked(service):
    asked = asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGUSR1, asked.set)
    await asked.wait()

    state = service.hold("marked").state
    node = state.node("mark")
    state.redo([NodeChange(node.id, node, replace(node, name="from the snapshot"))])
    with patch.object(snapshots, "MIN_NEW_ENTRIES", 1):
        await snapshots.take_snapshots(service)
    print("snapshots are taken", flush=True)


snapshots.keep_snapshots = take_snapshots_when_asked
cli.main()
