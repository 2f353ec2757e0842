"""A node in the test's own process, on real PostgreSQL and real HTTP."""

from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass

import aiohttp

from ledger.api.app import create_app
from ledger.api.http.server import listening
from ledger.service.datadir import DataDir
from ledger.service.lifecycle import in_background, running_service
from ledger.service.service import Service
from ledger.store.database import Database
from ledger.store.roles import Urls
from projections.engine.runner import run_projector
from tests.support.api import Api


@dataclass
class Node:
    database: Urls
    service: Service
    api: Api


@asynccontextmanager
async def running_node(database, data_dir, *, projector=True, app=create_app):
    async with AsyncExitStack() as stack:
        enter = stack.enter_async_context
        service = await enter(
            running_service(await enter(await Database.open(database.service)), DataDir(data_dir))
        )
        if projector:
            projector_db = await enter(await Database.open(database.projector, max_size=5))
            await enter(in_background(run_projector(projector_db, service.signer.verifier)))
        url = await enter(listening(app(service), "127.0.0.1", 0))
        service.public_url = service.public_url or url
        session = await enter(aiohttp.ClientSession())
        yield Node(database, service, Api(session, url, service.data_dir.admin_token.read_text().strip()))
