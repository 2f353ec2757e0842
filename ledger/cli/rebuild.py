"""The `rebuild` and `status` commands. A projector does the work; these ask for it and watch."""

import asyncio
import sys
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path
from typing import Annotated, NamedTuple

import msgspec
import typer

from ledger.cli.app import DatabaseFlag, DataDirFlag, HelpSection, JsonFlag, app, data_dir_or_default, run
from ledger.cli.database import reach_database, uses_database
from ledger.cli.late import remark_on_ledgers
from ledger.cli.remote import TokenFlag, UrlFlag, connect
from ledger.cli.terminal import print_json, print_table, progress_callback
from ledger.model.errors import Conflict, NotFound
from ledger.model.names import quoted
from ledger.service.datadir import DataDir
from ledger.wire.history import Projections, ProjectionStatus

POLL_SECONDS = 0.2
SILENCE_SECONDS = 15.0

OneLedgerFlag = Annotated[str | None, typer.Option("--ledger", metavar="LEDGER", help="[default: all]")]


class _ProjectionControl(NamedTuple):
    """Reads and rebuilds the projections, through a service or straight in the database."""

    ledgers: list[str]
    statuses: Callable[[str], Awaitable[list[ProjectionStatus]]]
    request_rebuild: Callable[[str, str | None], Awaitable[list[ProjectionStatus]]]


@app.command(rich_help_panel=HelpSection.PROJECTIONS)
def rebuild(
    context: typer.Context,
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
    if uses_database(context, local, database=database, url=url, token=token):
        connecting = _via_database(local, database)
    else:
        connecting = _via_service(url, token, data_dir, ledger)

    async def work() -> list[ProjectionStatus]:
        async with connecting as control:
            if ledger is not None and ledger not in control.ledgers:
                raise NotFound(f"there is no ledger {quoted(ledger)}", field="--ledger")
            return await _rebuild(control, control.ledgers if ledger is None else [ledger], projection)

    statuses = run(work())
    if as_json:
        print_json(Projections(statuses))
    else:
        _print_table(statuses)


@app.command(rich_help_panel=HelpSection.PROJECTIONS)
def status(
    ledger: OneLedgerFlag = None,
    url: UrlFlag = None,
    token: TokenFlag = None,
    data_dir: DataDirFlag = None,
    as_json: JsonFlag = False,
) -> None:
    """How far each projection has got, and where and why it has stopped if it has.

    It also names the ledgers whose late events are pending, and those that have refusals.
    """
    with connect(url, token, data_dir) as client:
        infos = client.ledgers() if ledger is None else [client.ledger(ledger).info()]
        names = [each.name for each in infos]
        answers = {name: client.ledger(name).request("GET", "projections", Projections) for name in names}
    statuses = [each for answer in answers.values() for each in answer.projections]
    no_projector = any(answer.no_projector for answer in answers.values())
    if as_json:
        ledgers = [{"name": each.name, "pending": each.pending, "refusals": each.refusals} for each in infos]
        print_json(msgspec.to_builtins(Projections(statuses, no_projector)) | {"ledgers": ledgers})
    else:
        _print_table(statuses, not_begun=[name for name in names if not answers[name].projections])
        remark_on_ledgers(infos)
    if no_projector:
        print(
            "No projector is running, so history and the past fall behind. See the log of `serve`.",
            file=sys.stderr,
        )


async def _rebuild(
    control: _ProjectionControl, ledgers: list[str], projection: str | None
) -> list[ProjectionStatus]:
    """Ask for every rebuild, and then wait for each."""
    requested = [each for ledger in ledgers for each in await control.request_rebuild(ledger, projection)]
    with progress_callback() as progress:
        return [await _watch(control, each, progress) for each in requested]


async def _watch(
    control: _ProjectionControl, current: ProjectionStatus, progress: Callable[[str, int, int], None]
) -> ProjectionStatus:
    """Show a rebuild's progress until it is live, and return its last status."""
    about = f"ledger {current.ledger}: the {current.name} projection"
    moved_at = time.monotonic()
    size = -1
    while (build := current.rebuild) is not None:
        if build.error is not None:
            raise Conflict(f"{about} cannot be rebuilt past position {build.stopped_at}: {build.error}")
        if build.size != size:
            moved_at = time.monotonic()
            size = build.size
        elif time.monotonic() - moved_at > SILENCE_SECONDS:
            print(f"{about} is waiting for a projector, which may be starting up.", file=sys.stderr)
            moved_at = float("inf")
        progress(f"{current.ledger} {current.name}", size, size + build.lag)
        await asyncio.sleep(POLL_SECONDS)
        statuses = await control.statuses(current.ledger)
        current = next((each for each in statuses if each.name == current.name), current)
    return current


@asynccontextmanager
async def _via_service(
    url: str | None, token: str | None, data_dir: Path | None, ledger: str | None
) -> AsyncIterator[_ProjectionControl]:
    """Reach the projections through a service.

    The client is the blocking one, which does no harm: nothing else runs meanwhile.
    """
    with connect(url, token, data_dir) as client:

        async def statuses(name: str) -> list[ProjectionStatus]:
            return client.ledger(name).request("GET", "projections", Projections).projections

        async def request_rebuild(name: str, projection: str | None) -> list[ProjectionStatus]:
            query = {"projection": projection}
            return client.ledger(name).request("POST", "projections/rebuild", Projections, query).projections

        ledgers = [each.name for each in client.ledgers()] if ledger is None else [ledger]
        yield _ProjectionControl(ledgers, statuses, request_rebuild)


@asynccontextmanager
async def _via_database(data_dir: DataDir, url: str | None) -> AsyncIterator[_ProjectionControl]:
    """Reach the projections in the database, with a projector in this process in case no other runs."""
    from ledger.daemon.temporary_projector import temporary_projector
    from ledger.store.database import Database
    from ledger.store.schema import require_current
    from projections.engine import builds

    async with reach_database(data_dir, url) as urls, await Database.open(urls.projector) as db:
        async with db.connection() as connection:
            await require_current(connection)
        ledgers = sorted({each.ledger for each in await builds.statuses(db)})
        async with temporary_projector(db, data_dir):
            yield _ProjectionControl(
                ledgers, partial(builds.statuses, db), partial(builds.request_rebuild, db)
            )


def _print_table(statuses: list[ProjectionStatus], not_begun: Iterable[str] = ()) -> None:
    rows = ((s.ledger, s.name, s.live.size, s.live.lag, _state(s)) for s in statuses)
    waiting = ((name, "all", 0, None, "not begun") for name in not_begun)
    print_table(("ledger", "projection", "size", "lag", "state"), [*rows, *waiting])


def _state(status: ProjectionStatus) -> str:
    live = status.live
    new = status.rebuild
    words = ["ok" if live.error is None else f"stopped at position {live.stopped_at}: {live.error}"]
    if status.divergence is not None:
        words = [f"not served: {status.divergence}"]
    if new is not None and new.error is not None:
        words.append(f"its rebuild stopped at position {new.stopped_at}: {new.error}")
    elif new is not None:
        words.append(f"rebuilding, {new.size:,} of {new.size + new.lag:,}")
    return "; ".join(words)
