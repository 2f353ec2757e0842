"""A state for one job, such as a replay or an import, whose memory does not follow the ledger."""

from ledger.disk.state_file import StateFile
from ledger.model.state import State

MAX_FACTS = 600_000  # In memory. A file with three rows comes to six.
LOOK_EVERY_CHANGES = 100_000


class ScratchState(State):
    """It is in memory while it is small, and then mostly in a temporary file that goes with it.

    Nothing that it has returned may still be in use at the next fold, or the next `make_room`.
    """

    def make_room(self) -> None:
        top = self.top
        if top.weight >= LOOK_EVERY_CHANGES:
            top.weight = 0
            file = top.below
            if isinstance(file, StateFile) or (file is None and top.size() >= MAX_FACTS):
                file = file or StateFile()
                file.write(top, {}, self.tick)
                file.begin()
