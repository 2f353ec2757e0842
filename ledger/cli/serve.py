"""`serve`: run a node."""

import asyncio
import logging
import signal
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from typing import Annotated

import typer

from ledger.api.app import create_app
from ledger.api.server import listening
from ledger.cli.app import (
    DEFAULT_HOST,
    DEFAULT_PORT,
    DatabaseFlag,
    DataDirFlag,
    app,
    data_dir_or_default,
    run,
)
from ledger.service.datadir import DataDir
from ledger.service.node import in_background, running_service
from ledger.store.database import Database
from ledger.store.embedded import embedded_postgres
from ledger.store.migrate import migrate
from ledger.store.roles import Urls
from projections.runner import run_projector


@app.command()
def serve(
    data_dir: DataDirFlag = None,
    host: Annotated[str, typer.Option(help="The address to listen on.")] = DEFAULT_HOST,
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes a free port.")] = DEFAULT_PORT,
    database: DatabaseFlag = None,
) -> None:
    """Run the service."""
    logging.basicConfig(level=logging.INFO)

    async def work() -> None:
        async with serving(data_dir_or_default(data_dir), host, port, database) as url:
            print(f"acl-ledger is listening on {url}", flush=True)
            await until_stopped()

    run(work())


@asynccontextmanager
async def serving(data_dir: Path, host: str, port: int, database: str | None = None) -> AsyncIterator[str]:
    """A whole running node, and its URL."""
    async with AsyncExitStack() as stack:
        enter = stack.enter_async_context
        urls = (
            Urls(database, database, database)
            if database
            else await enter(embedded_postgres(data_dir / "postgres"))
        )
        await migrate(urls.admin, urls.roles)
        service = await enter(
            running_service(await enter(await Database.open(urls.service)), DataDir(data_dir))
        )
        projector_db = await enter(await Database.open(urls.projector))
        await enter(in_background(run_projector(projector_db, service.signer.verifier)))
        yield await enter(listening(create_app(service), host, port))


async def until_stopped() -> None:
    stopped = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stopped.set)
    await stopped.wait()
