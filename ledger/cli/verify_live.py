"""`verify --ledger`: through a running service, or straight in its database."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from msgspec.structs import replace

from ledger.cli.app import data_dir_or_default, run
from ledger.cli.database import reach_database
from ledger.cli.remote import connect
from ledger.cli.terminal import progress_bar
from ledger.model.errors import Invalid, Tampered, Unavailable
from ledger.model.names import check_ledger_name
from ledger.proofs.checkpoint import Checkpoint, open_checkpoint
from ledger.proofs.keys import ledger_key
from ledger.proofs.note import Signer, Verifier
from ledger.proofs.tiled_log import TiledLog
from ledger.service.datadir import DataDir, Heads
from ledger.wire.verification import Progress, Verification

if TYPE_CHECKING:
    from ledger.client import Client

Report = Callable[[Progress], None]


def verify_live(
    name: str,
    key: Verifier | None,
    since: bytes | None,
    *,
    url: str | None,
    token: str | None,
    data_dir: Path | None,
    database: str | None,
) -> Verification:
    """The verification of a ledger that passed. One that fails raises `Tampered`.

    With neither a service nor a database named, it reads the embedded database if there is one.
    """
    check_ledger_name("ledger", name)
    local = DataDir(data_dir_or_default(data_dir))
    with _showing_progress() as report:
        if database is not None or (url is None and token is None and (local.path / "postgres").exists()):
            return run(_in_database(name, key, since, local, database, report))
        with connect(url, token, data_dir) as client:
            return _through_service(client, name, key, since, report)


async def _in_database(
    name: str, key: Verifier | None, since: bytes | None, local: DataDir, url: str | None, report: Report
) -> Verification:
    from ledger.service.integrity.verification import verify_ledger
    from ledger.store.database import Database
    from ledger.store.inspection import open_known

    own_key = _own_key(local, name)
    if (key := key or own_key) is None:
        raise Invalid(f"is missing, and there is no {local.signing_key} to take it from", field="vkey")
    known = [] if since is None else [open_since(since, key)]
    if key == own_key and local.heads.is_dir():
        known += open_known(key, Heads(local.heads).read(name))
    async with reach_database(local.path, url) as urls, await Database.open(urls.service) as db:
        return _passed(await verify_ledger(db, name, key, known, report))


def _through_service(
    client: "Client", name: str, key: Verifier | None, since: bytes | None, report: Report
) -> Verification:
    """Only the service can see its tables. Its word is not taken for the log, which is read again here."""
    result = _passed(_ask_service(client, name, report))
    key, ledger = key or Verifier.parse(result.vkey), client.ledger(name)
    note = ledger.request("GET", "log/checkpoint", bytes)
    log = TiledLog(open_checkpoint(note, key), lambda path: ledger.request("GET", f"log/{path}", bytes))
    size = log.checkpoint.size
    if since is not None and not log.extends(old := open_since(since, key)):
        raise Tampered(f"since: the ledger's {size} entries do not extend the {old.size} of that checkpoint")
    for position, _ in enumerate(log.entries()):
        if position % 1024 == 0:
            report(Progress("log", position, size))
    return replace(result, vkey=key.vkey, checkpoint=note.decode())


def _ask_service(client: "Client", name: str, report: Report) -> Verification:
    for line in client.verify(name):
        if line.result is not None:
            return line.result
        if line.error is not None:
            raise Unavailable(line.error)
        if line.progress is not None:
            report(line.progress)
    raise Unavailable("url: the service's answer ended before its result")


def open_since(note: bytes, key: Verifier) -> Checkpoint:
    try:
        return open_checkpoint(note, key)
    except Tampered as error:
        raise Tampered(f"since: {error}") from None


def _own_key(local: DataDir, name: str) -> Verifier | None:
    try:
        signer = Signer.parse(local.signing_key.read_text(errors="replace").strip())
    except (FileNotFoundError, PermissionError):
        return None
    return ledger_key(signer.verifier, name)


def _passed(result: Verification) -> Verification:
    if result.faults:
        positions = [fault.position for fault in result.faults if fault.position is not None]
        raise Tampered("; ".join(fault.detail for fault in result.faults), min(positions, default=None))
    return result


@contextmanager
def _showing_progress() -> Iterator[Report]:
    with progress_bar() as bar:
        task = bar.add_task("guards", total=None)
        yield lambda now: bar.update(task, description=now.subject, completed=now.done, total=now.total)
