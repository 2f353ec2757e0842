"""A child of `serve`. See `children`."""

import logging
import os
import signal
import sys
import threading
from pathlib import Path

import msgspec
import uvloop

from ledger.daemon.children import Project, Work
from ledger.daemon.logs import start_logging
from ledger.daemon.signals import until_signalled
from ledger.model.errors import LedgerError

PROJECTOR_NICENESS = 5  # Where cores are short, requests go first and the projections catch up.


def main() -> None:
    if not (line := sys.stdin.buffer.readline()):
        return
    orders: Project | Work = msgspec.json.decode(line, type=Project | Work)
    threading.Thread(target=_stop_with_parent, daemon=True).start()
    start_logging(orders.logs if isinstance(orders, Project) else orders.settings.logs, sys.argv[1])
    try:
        uvloop.run(until_signalled(_obey(orders)))
    except Exception as error:
        logging.critical("%s", error, exc_info=not isinstance(error, LedgerError))
        sys.exit(2)


async def _obey(orders: Project | Work) -> None:
    if isinstance(orders, Project):
        from ledger.daemon.projector import project
        from ledger.proofs.note import Verifier

        os.nice(PROJECTOR_NICENESS)
        await project(orders.database, Verifier.parse(orders.vkey), Path(orders.snapshots))
    else:
        from ledger.daemon.wiring import work

        await work(orders)


def _stop_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os.kill(os.getpid(), signal.SIGTERM)


if __name__ == "__main__":
    main()
