"""Python runs this as each process of a faulty node starts.

The process then keeps even a small state on disk, and saves it often. It kills itself in the midst of a
save, if it finds a file in its data directory that names the moment.
"""

import os
import signal
from contextlib import suppress
from pathlib import Path

from ledger.disk import state_file
from ledger.store import saved_state


def die_if_asked(moment):
    with suppress(FileNotFoundError):
        Path(os.environ["FAULTS_DIE_AT"], moment).rename(
            Path(os.environ["FAULTS_DIE_AT"], f"died-{os.getpid()}")
        )
        os.kill(os.getpid(), signal.SIGKILL)


def write_tier(db, *arguments, write=state_file.write_tier):
    db.execute("PRAGMA cache_size = 2")  # So that pages which are not committed reach the disk.
    write(db, *arguments)
    die_if_asked("before-commit")


def flush(file, flush=state_file.StateFile.flush):
    die_if_asked("before-flush")
    flush(file)


saved_state.FIRST_SAVE_AT = 20
saved_state.SAVE_EVERY = 150
state_file.write_tier = write_tier
state_file.StateFile.flush = flush
