"""A whole node. This is the one place that wires its parts together."""

import socket
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import replace

from ledger.api.app import create_app
from ledger.api.server import bound, serving_http
from ledger.daemon.children import Project, Work, supervise
from ledger.daemon.settings import Settings
from ledger.daemon.signals import forever
from ledger.service.datadir import DataDir
from ledger.service.node import in_background, running_service
from ledger.service.service import Service
from ledger.service.witnesses import Witness, Witnesses
from ledger.service.witnessing import keep_witnessed
from ledger.store.database import Database
from ledger.store.embedded import embedded_postgres
from ledger.store.migrate import migrate
from ledger.store.roles import Urls


@dataclass(frozen=True)
class Node:
    url: str
    service: Service


@asynccontextmanager
async def serving(settings: Settings) -> AsyncIterator[Node]:
    """Run a node, with this process as its first worker. Leaving the block drains it."""
    async with AsyncExitStack() as stack:
        enter = stack.enter_async_context
        # Whatever can be found wrong at once comes before the slow steps.
        witnesses = Witnesses(map(Witness.parse, settings.witnesses))
        sockets = stack.enter_context(bound(settings.host, settings.port))

        if (url := settings.database) is None:
            urls = await enter(embedded_postgres(Path(settings.data_dir) / "postgres"))
        else:
            urls = Urls(url, url, settings.projector_database or url)
        await migrate(urls.admin, urls.roles)
        settings = replace(settings, database=urls.service, projector_database=None)
        node = await enter(_worker(settings, witnesses, sockets))
        if settings.projector:
            orders = Project(urls.projector, node.service.signer.verifier.vkey, settings.logs)
            await enter(in_background(supervise("projector", orders)))
        yield node


async def work(orders: Work) -> None:
    await forever()


@asynccontextmanager
async def _worker(
    settings: Settings, witnesses: Witnesses, sockets: list[socket.socket]
) -> AsyncIterator[Node]:
    assert settings.database is not None
    async with AsyncExitStack() as stack:
        enter = stack.enter_async_context
        db = await enter(await Database.open(settings.database))
        service = await enter(running_service(db, DataDir(Path(settings.data_dir))))
        service.witnesses = witnesses
        await enter(in_background(keep_witnessed(service)))
        yield Node(await enter(serving_http(create_app(service), settings.host, sockets)), service)
