"""What a node keeps outside the database, where no database admin can reach it."""

import fcntl
import logging
import os
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from ledger.model.errors import Invalid
from ledger.model.names import LEDGER_NAME, SYSTEM_LEDGER
from ledger.store.files import sync

if TYPE_CHECKING:
    from ledger.proofs.note import Signer

logger = logging.getLogger(__name__)

_MAX_NOTE_BYTES = 16_384  # There is room for as many hand-overs as there can be.


@dataclass(frozen=True)
class DataDir:
    """The paths in a node's data directory."""

    path: Path

    @property
    def signing_key(self) -> Path:
        return self.path / "signing.key"

    @property
    def next_signing_key(self) -> Path:
        """It exists while `rotate-key` is at work, or after that was interrupted."""
        return self.path / "signing.key.next"

    @property
    def node_key(self) -> Path:
        """The key with which this node receives the next signing key."""
        return self.path / "node.key"

    @property
    def admin_token(self) -> Path:
        return self.path / "admin.token"

    @property
    def postgres(self) -> Path:
        """The folder of the embedded server."""
        return self.path / "postgres"

    @property
    def heads(self) -> Path:
        return self.path / "heads"

    @property
    def has_served(self) -> bool:
        """Whether it has recorded a head, and so belongs to a log that has begun."""
        return (self.heads / SYSTEM_LEDGER).exists()

    @property
    def heads_from_mirrors(self) -> Path:
        """It exists while the heads are only those of the mirrors that `restore` was given."""
        return self.heads / ".from-mirrors"

    @property
    def name_keys(self) -> Path:
        """The keys to each ledger's display names."""
        return self.path / "name-keys"

    @property
    def states(self) -> Path:
        """The saved states of large ledgers, in a folder for each process."""
        return self.path / "state"

    @property
    def comparisons(self) -> Path:
        """When each ledger's projections were last compared with the log."""
        return self.path / "comparisons.json"

    @property
    def divergences(self) -> Path:
        """Findings about the projections that the system ledger does not have yet."""
        return self.path / "divergences"

    @property
    def url(self) -> Path:
        """Where the node listens, for as long as it does."""
        return self.path / "url"


def find_signing_key(data_dir: DataDir) -> "Signer | None":
    """Read the installation's signing key, or return None if the directory has none."""
    from ledger.proofs.keys import parse_key_file  # Every client command imports this module, not that.

    try:
        return parse_key_file(data_dir.signing_key.read_text(errors="replace"))
    except FileNotFoundError:
        return None


def read_signing_key(data_dir: DataDir) -> "Signer":
    """Read the installation's signing key, which has to be there."""
    signer = find_signing_key(data_dir)
    if signer is None:
        raise Invalid(f"there is no signing key at {data_dir.signing_key}", field="data-dir")
    return signer


def write_secret_once(path: Path, text: str) -> str:
    """Create a file of mode 0600, whole and durable, unless there is one. Return what it holds."""
    with tempfile.NamedTemporaryFile("w", dir=path.parent, prefix=f".{path.name}.") as draft:
        draft.write(f"{text}\n")
        draft.flush()
        os.fsync(draft.fileno())
        try:
            os.link(draft.name, path)  # Unlike a rename, this loses to a node that got there first.
        except FileExistsError:
            return path.read_text().strip()
    sync(path.parent)
    return text


class Heads:
    """The last checkpoint of each ledger that this node has signed or seen, one file for each.

    A database restored from a stale backup is consistent in itself, so only these files give it
    away. A head is written before its commit is acknowledged, which outlasts the death of the
    process. It reaches the disk at the next `flush`, so that a commit does not pay for two fsyncs.
    """

    def __init__(self, directory: Path) -> None:
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        self.directory = directory
        self.unflushed: set[str] = set()

    def ledgers(self) -> list[str]:
        return sorted(path.name for path in self.directory.glob("*") if LEDGER_NAME.fullmatch(path.name))

    def read(self, ledger: str) -> bytes | None:
        try:
            with (self.directory / ledger).open("rb") as file:
                fcntl.flock(file, fcntl.LOCK_SH)
                return file.read(_MAX_NOTE_BYTES) or None
        except FileNotFoundError:
            return None

    def record(self, ledger: str, size: int, note: bytes) -> None:
        """Write a ledger's head, unless a larger one is recorded.

        Processes that share the directory may come here in any order. The largest head stays.
        """
        try:
            descriptor = os.open(f"{self.directory}/{ledger}", os.O_RDWR | os.O_CREAT, 0o600)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX)
                lines = os.read(descriptor, _MAX_NOTE_BYTES).split(b"\n", 2)
                if len(lines) < 3 or not lines[1].isdigit() or int(lines[1]) < size:
                    os.pwrite(descriptor, note, 0)
                    if len(note) < sum(map(len, lines)) + 2:  # `restore` may sign with a later key.
                        os.ftruncate(descriptor, len(note))
                    self.unflushed.add(ledger)
            finally:
                os.close(descriptor)
        except OSError as error:
            logger.error("ledger %s: cannot record its head at size %d: %s", ledger, size, error)

    def flush(self) -> None:
        """Sync the recorded heads to disk. It blocks, so call it in a thread."""
        try:
            if self.unflushed:
                while self.unflushed:
                    sync(self.directory / self.unflushed.pop())
                sync(self.directory)
        except OSError as error:
            logger.error("cannot flush the recorded heads: %s", error)
