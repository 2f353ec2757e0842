"""What must hold of a node's data directory after each kill.

A check is given the stage and the node, and yields what is wrong. A node that was killed whole is still down.
If only one of its processes was, the others run on. The other nodes go on appending meanwhile.
"""

from ledger.service.datadir import DataDir, Heads
from ledger.store import log
from tests.support.postgres import connected


async def recorded_heads_are_in_the_log(stage, node):
    heads = Heads(DataDir(node.data_dir).heads)
    async with connected(stage.primary.url) as connection:
        for ledger in heads.ledgers():
            if note := heads.read(ledger):
                size = int(note.split(b"\n")[1])
                if await log.read_checkpoint_from(connection, ledger, size) != note:
                    yield f"{ledger}: the recorded head of size {size} is not in the log"


CHECKS = [recorded_heads_are_in_the_log]
