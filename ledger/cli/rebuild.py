"""The `rebuild` and `status` commands. A projector does the work; these ask for it and watch."""

import asyncio
import sys
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Annotated, NamedTuple

import typer

from ledger.cli.app import DatabaseFlag, DataDirFlag, JsonFlag, app, data_dir_or_default, run
from ledger.cli.remote import TokenFlag, UrlFlag, connect
from ledger.cli.terminal import print_json, print_table, progress_bar
from ledger.model.errors import Conflict, NotFound, Tampered
from ledger.model.names import SYSTEM_LEDGER, quoted
from ledger.proofs.keys import ledger_key
from ledger.wire.history import Projections, ProjectionStatus

POLL_SECONDS = 0.2
SILENCE_SECONDS = 15.0

OneLedgerFlag = Annotated[str | None, typer.Option("--ledger", metavar="LEDGER", help="[default: all]")]


class _Way(NamedTuple):
    """A way to the projections: through a service, or straight to the database."""

    ledgers: list[str]
    statuses: Callable[[str], Awaitable[list[ProjectionStatus]]]
    request: Callable[[str, str | None], Awaitable[list[ProjectionStatus]]]


@app.command()
def rebuild(
    projection: Annotated[
        str | None, typer.Argument(metavar="[PROJECTION]", help="acl, history, or one of your own.")
    ] = None,
    ledger: OneLedgerFlag = None,
    url: UrlFlag = None,
    token: TokenFlag = None,
    data_dir: DataDirFlag = None,
    database: DatabaseFlag = None,
    as_json: JsonFlag = False,
) -> None:
    """Build the projections anew from the log, beside the live ones, and switch to them in one step.

    Reads and writes go on meanwhile. If this command is stopped, the service's projector finishes the work.
    """
    local = data_dir_or_default(data_dir)
    direct = url is None and (database is not None or (token is None and (local / "postgres").exists()))

    async def work() -> list[ProjectionStatus]:
        async with _to_database(local, database) if direct else _to_service(url, token, local, ledger) as way:
            if ledger is not None and ledger not in way.ledgers:
                raise NotFound(f"there is no ledger {quoted(ledger)}", field="--ledger")
            return await _rebuild(way, way.ledgers if ledger is None else [ledger], projection)

    _print(run(work()), as_json)


@app.command()
def status(
    ledger: OneLedgerFlag = None,
    url: UrlFlag = None,
    token: TokenFlag = None,
    data_dir: DataDirFlag = None,
    as_json: JsonFlag = False,
) -> None:
    """How far each projection has got, and where and why it has stopped if it has."""

    async def work() -> list[ProjectionStatus]:
        async with _to_service(url, token, data_dir, ledger) as way:
            return [each for name in way.ledgers for each in await way.statuses(name)]

    _print(run(work()), as_json)


async def _rebuild(way: _Way, ledgers: list[str], projection: str | None) -> list[ProjectionStatus]:
    asked = [each for ledger in ledgers for each in await way.request(ledger, projection)]
    done = []
    with progress_bar() as bar:
        task = bar.add_task("rebuilding")
        for now in asked:
            moved_at, size = time.monotonic(), -1
            while (build := now.rebuild) is not None:
                about = f"ledger {now.ledger}: the {now.name} projection"
                if build.error is not None:
                    raise Conflict(
                        f"{about} cannot be rebuilt past position {build.stopped_at}: {build.error}"
                    )
                if build.size != size:
                    moved_at, size = time.monotonic(), build.size
                elif time.monotonic() - moved_at > SILENCE_SECONDS:
                    print(f"{about} is waiting for a projector, which may be starting up.", file=sys.stderr)
                    moved_at = float("inf")
                bar.update(
                    task, description=f"{now.ledger} {now.name}", completed=size, total=size + build.lag
                )
                await asyncio.sleep(POLL_SECONDS)
                now = next((each for each in await way.statuses(now.ledger) if each.name == now.name), now)
            done.append(now)
    return done


@asynccontextmanager
async def _to_service(
    url: str | None, token: str | None, data_dir: Path | None, ledger: str | None
) -> AsyncIterator[_Way]:
    """The client is the blocking one, which does no harm: nothing else runs meanwhile."""
    with connect(url, token, data_dir) as client:

        async def statuses(name: str) -> list[ProjectionStatus]:
            return client.ledger(name).request("GET", "projections", Projections).projections

        async def request(name: str, projection: str | None) -> list[ProjectionStatus]:
            query = {"projection": projection}
            return client.ledger(name).request("POST", "projections/rebuild", Projections, query).projections

        yield _Way(
            [each.name for each in client.ledgers()] if ledger is None else [ledger], statuses, request
        )


@asynccontextmanager
async def _to_database(path: Path, url: str | None) -> AsyncIterator[_Way]:
    """Where the key is at hand this process is a projector too, in case no other is at work."""
    from ledger.cli.database import reach_database
    from ledger.proofs.checkpoint import open_checkpoint
    from ledger.proofs.note import Signer
    from ledger.service.datadir import DataDir
    from ledger.service.lifecycle import in_background
    from ledger.store import log
    from ledger.store.database import Database
    from ledger.store.schema import require_current
    from projections.engine import builds
    from projections.engine.runner import run_projector

    async with AsyncExitStack() as stack:
        enter = stack.enter_async_context
        db = await enter(await Database.open((await enter(reach_database(path, url))).projector))
        async with db.connection() as connection:
            await require_current(connection)
            heads = await log.read_heads(connection, [SYSTEM_LEDGER])
        ledgers = sorted({each.ledger for each in await builds.statuses(db)})
        if (key := DataDir(path).signing_key).exists() and SYSTEM_LEDGER in heads:
            signer = Signer.parse(key.read_text(errors="replace").strip())
            with suppress(Tampered):  # The key of another installation would stop every projection.
                open_checkpoint(heads[SYSTEM_LEDGER][1], ledger_key(signer.verifier, SYSTEM_LEDGER))
                await enter(in_background(run_projector(db, signer.verifier)))
        yield _Way(ledgers, partial(builds.statuses, db), partial(builds.request_rebuild, db))


def _print(statuses: list[ProjectionStatus], as_json: bool) -> None:
    if as_json:
        print_json(Projections(statuses))
    else:
        rows = ((s.ledger, s.name, s.live.size, s.live.lag, _state(s)) for s in statuses)
        print_table(("ledger", "projection", "size", "lag", "state"), rows)


def _state(status: ProjectionStatus) -> str:
    live, new = status.live, status.rebuild
    words = ["ok" if live.error is None else f"stopped at position {live.stopped_at}: {live.error}"]
    if new is not None and new.error is not None:
        words.append(f"its rebuild stopped at position {new.stopped_at}: {new.error}")
    elif new is not None:
        words.append(f"rebuilding, {new.size:,} of {new.size + new.lag:,}")
    return "; ".join(words)
