"""Whether entries of format 2 may be written yet. A node or a projector of format 1 would stop at one.

Such a process cannot start on a migrated database, but one from before the migration runs on. It is
known by the name of its sessions. Once none is left, the database records that for good.
"""

import logging
import time

from ledger.model.errors import Unavailable
from ledger.service.integrity.roll_call import RollCall
from ledger.store import formats
from ledger.store.database import Database

logger = logging.getLogger(__name__)

QUIET_SECONDS = 5.0  # While other nodes are on the roll, one may just be between two connections.


class Upgrade:
    def __init__(self, roll_call: RollCall) -> None:
        self.is_complete = False
        self._roll_call = roll_call
        self._quiet_since: float | None = None
        self._has_warned = False

    def require(self) -> None:
        if not self.is_complete:
            raise Unavailable(
                "this needs an entry of format 2, at which a node of the earlier release would halt, "
                "and one may still be running. Send it again once all are upgraded"
            )

    async def check(self, db: Database, node: str) -> None:
        """Look for the earlier release, unless it is known to be gone. Call it several times a second."""
        if self.is_complete:
            return
        quiet_since, self._quiet_since = self._quiet_since or time.monotonic(), None
        async with db.connection() as connection:
            found = await formats.read(connection, node)
            self._roll_call.require(found.server)
            if found.is_allowed:
                self.is_complete = True
            elif found.has_earlier_sessions:
                if not self._has_warned:
                    logger.warning(
                        "the earlier release is still connected; until it stops, nothing is corrected"
                    )
                self._has_warned = True
            elif found.has_other_nodes and time.monotonic() - quiet_since < QUIET_SECONDS:
                self._quiet_since = quiet_since
            else:
                await formats.allow(connection)
                self.is_complete = True
