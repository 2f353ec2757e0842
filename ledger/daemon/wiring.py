"""A whole node. This is the one place that wires its parts together."""

import asyncio
import logging
import resource
import socket
import tempfile
from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import asdict, replace

from ledger.api.app import create_app
from ledger.api.http.connection import MAX_CONNECTIONS
from ledger.api.http.server import bound, serving_http, share, tls_context, url_of
from ledger.api.http.worker_metrics import Meter
from ledger.api.routes.health import PROJECTIONS
from ledger.api.routes.metrics import keep_posting
from ledger.console import add_console
from ledger.daemon import preflight
from ledger.daemon.children import ProjectorConfig, WorkerConfig, supervise
from ledger.daemon.memory import freezing_loaded_objects, keep_collections_short, release_large_blocks_on_free
from ledger.daemon.settings import Settings
from ledger.daemon.signals import forever
from ledger.model.errors import Invalid
from ledger.service.access.oidc import Oidc
from ledger.service.access.relying_party import RelyingParty
from ledger.service.datadir import DataDir
from ledger.service.integrity import roll_call
from ledger.service.integrity.witness_client import keep_witnessed
from ledger.service.integrity.witness_state import Witness, Witnesses
from ledger.service.lifecycle import in_background, load_or_create_signing_key, node_name, running_service
from ledger.service.service import Service
from ledger.store.database import Database
from ledger.store.embedded.supervisor import embedded_postgres
from ledger.store.guards import audit_login
from ledger.store.migrate import migrate
from ledger.store.roles import Urls

logger = logging.getLogger(__name__)

_LOOPBACK_FOR_WILDCARD = {"0.0.0.0": "127.0.0.1", "::": "::1"}


@dataclass(frozen=True)
class RunningNode:
    url: str
    service: Service


@asynccontextmanager
async def running_node(settings: Settings) -> AsyncIterator[RunningNode]:
    """Run a node, with this process as its first worker. Leaving the block drains it."""
    data_dir = DataDir(Path(settings.data_dir))
    async with AsyncExitStack() as stack:
        enter = stack.enter_async_context
        # Whatever can be found wrong at once comes before the slow steps.
        worker = _Worker(settings, stack.enter_context(bound(settings.host, settings.port)))
        _prepare(data_dir)
        stack.enter_context(preflight.sole_node_on(data_dir))

        if (url := settings.database) is None:
            preflight.require_embedded_is_meant(data_dir)
            urls = await enter(embedded_postgres(data_dir.postgres))
            name = "embedded"
        else:
            await preflight.require_not_blank(url, data_dir)
            urls = Urls(url, url, settings.projector_database or url)
            name = node_name(data_dir)
        await migrate(urls.admin, urls.roles)
        async with await Database.open(urls.service) as db:
            key = (await load_or_create_signing_key(db, data_dir)).verifier
            await preflight.require_signed_by(db, key, field="database")
            await _warn_of_weak_setup(db, data_dir)
        if settings.replica:
            async with await Database.open(settings.replica, writable=False) as replica:
                await preflight.require_signed_by(replica, key, field="replica")

        projector_fault = None
        if settings.projector:
            if projector_fault := await preflight.find_projector_fault(urls.projector, key):
                logger.error("%s", projector_fault)
            config = ProjectorConfig(urls.projector, key.vkey, str(data_dir.states), settings.logs)
            await enter(in_background(supervise("projector", config)))
        metrics_files = stack.enter_context(_metrics_files(settings.workers))
        settings = replace(settings, port=worker.port, database=urls.service, projector_database=None)
        first = WorkerConfig(
            settings, node=name, number=0, metrics_files=metrics_files, projector_fault=projector_fault
        )
        service = await enter(worker.running(first))
        if settings.workers > 1:
            share(worker.sockets)
            await enter(in_background(_supervise_workers(first)))
        data_dir.heads_from_mirrors.unlink(missing_ok=True)
        stack.enter_context(_url_file(data_dir, worker.local_url))
        yield RunningNode(worker.url, service)


async def run_worker(config: WorkerConfig) -> None:
    """Be a further worker, until cancelled."""
    settings = config.settings
    with bound(settings.host, settings.port, joining=True) as sockets:
        async with _Worker(settings, sockets).running(config):
            await forever()


async def _supervise_workers(first: WorkerConfig) -> None:
    async with asyncio.TaskGroup() as tasks:
        for number in range(1, first.settings.workers):
            tasks.create_task(
                supervise(f"worker-{number}", replace(first, number=number), first.metrics_files)
            )


class _Worker:
    """One process that answers requests. Making one checks its settings, and does nothing slow."""

    def __init__(self, settings: Settings, sockets: list[socket.socket]) -> None:
        self._witnesses = Witnesses(map(Witness.parse, settings.witnesses))
        self._oidc = Oidc(**asdict(settings.oidc)) if settings.oidc else None
        self._relying_party = RelyingParty(settings.sign_in) if settings.sign_in else None
        self._tls = tls_context(*settings.tls) if settings.tls else None
        self.sockets = sockets
        self.port: int = sockets[0].getsockname()[1]
        self.url = url_of(settings.host, sockets, self._tls)
        self.local_url = url_of(_LOOPBACK_FOR_WILDCARD.get(settings.host, settings.host), sockets, self._tls)

    @asynccontextmanager
    async def running(self, config: WorkerConfig) -> AsyncIterator[Service]:
        settings = config.settings
        url = config.settings.database
        assert url is not None
        async with AsyncExitStack() as stack:
            enter = stack.enter_async_context
            db = await enter(await Database.open(url))
            roll_db = await enter(await Database.open(url, max_size=1, query_seconds=roll_call.QUERY_SECONDS))
            replica = (
                await enter(await Database.open(settings.replica, writable=False))
                if settings.replica
                else None
            )
            data_dir = DataDir(Path(settings.data_dir))
            release_large_blocks_on_free()
            with freezing_loaded_objects():
                service = await enter(
                    running_service(
                        db, data_dir, replica, name=config.node, worker=config.number, roll_db=roll_db
                    )
                )
            service.witnesses = self._witnesses
            service.oidc = self._oidc
            service.public_url = settings.public_url or self.local_url
            app = create_app(service, Meter(config.number, config.metrics_files))
            app[PROJECTIONS].projector_fault = config.projector_fault
            add_console(app, self._relying_party)

            if config.number == 0:
                await enter(in_background(service.comparer.run()))
                if self._oidc is not None:  # So that a wrong source is logged now, not at the first sign-in.
                    await enter(in_background(_try_keys(self._oidc)))
            await enter(in_background(service.background_verifier.run(settings.workers)))
            await enter(in_background(keep_witnessed(service)))
            await enter(in_background(keep_posting(app)))
            await enter(in_background(keep_collections_short()))
            await enter(serving_http(app, self.sockets, self._tls))
            yield service


async def _try_keys(oidc: Oidc) -> None:
    await oidc.jwks.try_reading()


def _prepare(data_dir: DataDir) -> None:
    """Make sure that the data directory can be written, and raise the limit on open files."""
    try:
        data_dir.path.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=data_dir.path).close()
    except OSError as error:
        raise Invalid(f"cannot write in {data_dir.path}: {error.strerror}", field="data-dir") from None
    allowed, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 2 * MAX_CONNECTIONS if most == resource.RLIM_INFINITY else min(2 * MAX_CONNECTIONS, most)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(allowed, wanted), most))


async def _warn_of_weak_setup(db: Database, data_dir: DataDir) -> None:
    async with db.connection() as connection:
        for text in await audit_login(connection):
            logger.warning("%s", text)
    for secret in (data_dir.signing_key, data_dir.admin_token):
        if secret.exists() and secret.stat().st_mode & 0o077:
            logger.warning("other users may be able to read %s; give it the mode 0600", secret)


@contextmanager
def _metrics_files(workers: int) -> Iterator[list[int]]:
    """Open a file for each of several workers, through which they share their metrics."""
    with ExitStack() as stack:
        count = workers if workers > 1 else 0
        yield [stack.enter_context(tempfile.TemporaryFile()).fileno() for _ in range(count)]


@contextmanager
def _url_file(data_dir: DataDir, url: str) -> Iterator[None]:
    """Keep the node's URL in its data directory during the block.

    The client commands find the service by this file. A full disk is no reason not to serve.
    """
    with suppress(OSError):
        data_dir.url.write_text(f"{url}\n")
    try:
        yield
    finally:
        data_dir.url.unlink(missing_ok=True)
