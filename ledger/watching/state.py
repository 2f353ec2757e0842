"""The watcher's state, in one file that is replaced whole.

A receiver's place moves in the same write that queues the alerts up to it, and a message leaves the queue
only after it was taken. So a crash can repeat a message, under the same id, and cannot lose one.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import msgspec
from msgspec import Struct

from ledger.model.errors import Conflict, Invalid
from ledger.store.files import locked_at_once, replace_durably
from ledger.watching.mailbox import Mailbox


class _Stored(Struct):
    ledger: str
    mailboxes: dict[str, Mailbox] = {}
    troubles: dict[str, str] = {}


class WatchState:
    """Each receiver's mailbox, and the troubles that have been reported and are not over, with their text."""

    def __init__(self, path: Path, ledger: str) -> None:
        self.path = path
        try:
            self._stored = msgspec.json.decode(path.read_bytes(), type=_Stored)
        except FileNotFoundError:
            self._stored = _Stored(ledger)
        except ValueError as error:
            raise Invalid(f"{path} is not a watcher's state ({error})", field="--state") from None
        if self._stored.ledger != ledger:
            raise Invalid(f"{path} is for the ledger {self._stored.ledger}", field="--state")
        self.mailboxes = self._stored.mailboxes
        self.troubles = self._stored.troubles
        self._written = b""

    def save(self) -> None:
        """Write the state, if it has changed."""
        if (content := msgspec.json.encode(self._stored)) != self._written:
            replace_durably(self.path, content, mode=0o600)
            self._written = content


@contextmanager
def sole_state(path: Path, ledger: str) -> Iterator[WatchState]:
    """Open a state, unless another watcher has it."""
    (lock := path.with_name(f"{path.name}.lock")).touch()
    with ExitStack() as stack:
        try:
            stack.enter_context(locked_at_once(lock))
        except BlockingIOError:
            raise Conflict(f"another watcher is using {path}", field="--state") from None
        yield WatchState(path, ledger)
