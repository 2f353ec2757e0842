"""What must hold of a node's data directory after each kill.

A check is given the stage and the node, and yields what is wrong. A node that was killed whole is still down.
If only one of its processes was, the others run on. The other nodes go on appending meanwhile.
"""

import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

import msgspec

from ledger.model.entries import decode_entry
from ledger.model.fold import fold
from ledger.model.state import State
from ledger.service.datadir import DataDir, Heads
from ledger.store import log
from ledger.store.saved_state import read_saved
from tests.support.postgres import connected
from tests.support.states import facts_of


async def recorded_heads_are_in_the_log(stage, node):
    heads = Heads(DataDir(node.data_dir).heads)
    async with connected(stage.primary.url) as connection:
        for ledger in heads.ledgers():
            if note := heads.read(ledger):
                size = int(note.split(b"\n")[1])
                if await log.read_checkpoint_from(connection, ledger, size) != note:
                    yield f"{ledger}: the recorded head of size {size} is not in the log"


class Replayed:
    """One ledger's log, folded in memory, which can be wound to any size."""

    def __init__(self):
        self.state = State()
        self.changes = []

    async def at(self, connection, ledger, size):
        while self.state.head.position >= size:
            self.state.undo(self.changes.pop())
        for data in await log.read_entries(connection, ledger, len(self.changes), size):
            self.changes.append(fold(self.state, decode_entry(data)))
        return self.state


async def saved_states_are_right_and_not_ahead(stage, node):
    async with connected(stage.primary.url) as connection:
        for path in DataDir(node.data_dir).states.glob("*/*/*.sqlite"):
            with tempfile.TemporaryDirectory() as directory:
                if (copy := _committed_copy(path, Path(directory, "copy"))) is None:
                    continue
                state, tip = read_saved(copy)
                ledger, size = path.parent.name, tip.frontier.size
                stage.states_compared += 1
                if await log.read_checkpoint_from(connection, ledger, size) != tip.checkpoint:
                    yield f"{path}: its checkpoint of size {size} is not in the log"
                elif facts_of(state) != facts_of(await stage.replayed[ledger].at(connection, ledger, size)):
                    yield f"{path}: it is not the state after {size} entries"
                state.top.below.close()


def _committed_copy(path, copy):
    """Copy what a file has committed, and leave its recovery to the node. None if that is nothing."""
    try:
        source = sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)
    except sqlite3.OperationalError:
        return None  # A process that lives on has deleted it.
    with closing(source), closing(sqlite3.connect(copy, isolation_level=None)) as db:
        source.backup(db)
        if db.execute("PRAGMA user_version").fetchone() == (0,):
            return None
        for (data,) in db.execute("SELECT data FROM registers WHERE name = 'label'").fetchall():
            label = msgspec.msgpack.decode(data) | {"inode": copy.stat().st_ino}
            db.execute("UPDATE registers SET data = ? WHERE name = 'label'", [msgspec.msgpack.encode(label)])
            return copy
    return None


CHECKS = [recorded_heads_are_in_the_log, saved_states_are_right_and_not_ahead]
