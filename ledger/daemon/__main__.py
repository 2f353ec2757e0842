"""A child of `serve`. See `children`."""

import logging
import os
import signal
import sys
import threading
from pathlib import Path

import msgspec
import uvloop

from ledger.daemon.children import ProjectorConfig, WorkerConfig
from ledger.daemon.logs import start_logging
from ledger.daemon.signals import until_signalled
from ledger.model.errors import LedgerError

PROJECTOR_NICENESS = 5  # Where cores are short, requests go first and the projections catch up.


def main() -> None:
    if not (line := sys.stdin.buffer.readline()):
        return
    config: ProjectorConfig | WorkerConfig = msgspec.json.decode(line, type=ProjectorConfig | WorkerConfig)
    threading.Thread(target=_stop_with_parent, daemon=True).start()
    start_logging(config.logs if isinstance(config, ProjectorConfig) else config.settings.logs, sys.argv[1])
    try:
        uvloop.run(until_signalled(_run(config)))
    except Exception as error:
        logging.critical("%s", error, exc_info=not isinstance(error, LedgerError))
        sys.exit(2)


async def _run(config: ProjectorConfig | WorkerConfig) -> None:
    if isinstance(config, ProjectorConfig):
        from ledger.daemon.projector import run_projector_process
        from ledger.proofs.note import Verifier

        os.nice(PROJECTOR_NICENESS)
        await run_projector_process(config.database, Verifier.parse(config.vkey), Path(config.states))
    else:
        from ledger.daemon.wiring import run_worker

        await run_worker(config)


def _stop_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os.kill(os.getpid(), signal.SIGTERM)


if __name__ == "__main__":
    main()
