"""The client without `await`. Each call runs the asynchronous one on a thread of the client's own.

So it works where an event loop is already running, as in a notebook, and from several threads.
"""

import asyncio
import os
import threading
import weakref
from collections.abc import AsyncGenerator, Callable, Coroutine, Generator
from functools import wraps
from ssl import SSLContext
from typing import Any, Concatenate, Generic, ParamSpec, Self, TypeVar

from ledger.client.ledgers import AsyncLedger
from ledger.client.routes import PAGE_ITEMS, AsyncRoutes
from ledger.client.service import AsyncClient

_P = ParamSpec("_P")
_T = TypeVar("_T")
_Inner = TypeVar("_Inner", bound=AsyncRoutes, covariant=True)


class _LoopThread:
    """An event loop on a thread. It starts at the first call, so a client can be made before a fork."""

    def __init__(self, client: AsyncClient) -> None:
        self._client = client
        self._lock = threading.Lock()
        self._running: tuple[int, asyncio.AbstractEventLoop, Callable[[], object]] | None = None

    def run(self, work: Coroutine[Any, Any, _T]) -> _T:
        with self._lock:
            if self._running is None:
                self._running = self._start()
            process, loop, _ = self._running
            if process != os.getpid():
                work.close()
                raise RuntimeError("this client was used before a fork; make one in each process")
            future = asyncio.run_coroutine_threadsafe(work, loop)
        try:
            return future.result()
        finally:
            future.cancel()  # After Ctrl-C, the request must not go on being retried.

    def stop(self) -> None:
        with self._lock:
            if self._running is not None:
                self._running[2]()
                self._running = None

    def _start(self) -> tuple[int, asyncio.AbstractEventLoop, Callable[[], object]]:
        loop, stopping, client, process = asyncio.new_event_loop(), asyncio.Event(), self._client, os.getpid()

        def serve() -> None:
            with asyncio.Runner(loop_factory=lambda: loop) as runner:
                runner.run(stopping.wait())
                runner.run(client.close())

        def stop() -> None:
            if process == os.getpid():
                loop.call_soon_threadsafe(stopping.set)
                if threading.current_thread() is not thread:
                    thread.join()

        thread = threading.Thread(target=serve, name="acl-ledger client", daemon=True)
        thread.start()
        return process, loop, weakref.finalize(self, stop)


def _waiting(
    method: Callable[Concatenate[Any, _P], Coroutine[Any, Any, _T]],
) -> Callable[Concatenate["BlockingRoutes[Any]", _P], _T]:
    @wraps(method)
    def call(self: "BlockingRoutes[Any]", /, *args: _P.args, **kwargs: _P.kwargs) -> _T:
        return self._worker.run(method(self._inner, *args, **kwargs))

    return call


def _iterating(
    method: Callable[Concatenate[Any, _P], AsyncGenerator[_T, None]], at_once: int = PAGE_ITEMS
) -> Callable[Concatenate["BlockingRoutes[Any]", _P], Generator[_T, None, None]]:
    """Items cross between the threads `at_once`: one by one, that would cost more than fetching them."""

    async def take(items: AsyncGenerator[_T, None]) -> list[_T]:
        taken = []
        async for item in items:
            taken.append(item)
            if len(taken) == at_once:
                break
        return taken

    @wraps(method)
    def iterate(
        self: "BlockingRoutes[Any]", /, *args: _P.args, **kwargs: _P.kwargs
    ) -> Generator[_T, None, None]:
        items = method(self._inner, *args, **kwargs)  # If it is dropped unfinished, its loop closes it.
        while taken := self._worker.run(take(items)):
            yield from taken

    return iterate


class BlockingRoutes(Generic[_Inner]):
    def __init__(self, inner: _Inner, worker: _LoopThread) -> None:
        self._inner = inner
        self._worker = worker

    request = _waiting(AsyncRoutes.request)
    pages = _iterating(AsyncRoutes.pages, at_once=1)


class Client(BlockingRoutes[AsyncClient]):
    """One service. A request that fails for now is sent again for up to `retry_seconds`, if that is safe."""

    def __init__(
        self,
        url: str,
        token: str,
        *,
        timeout_seconds: float = 120,
        retry_seconds: float = 30,
        ssl: SSLContext | None = None,
    ) -> None:
        inner = AsyncClient(url, token, timeout_seconds=timeout_seconds, retry_seconds=retry_seconds, ssl=ssl)
        super().__init__(inner, _LoopThread(inner))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._worker.stop()

    def ledger(self, name: str, *, vkey: str | None = None) -> "Ledger":
        """With `vkey`, every result must come with a receipt that this key verifies."""
        return Ledger(self._inner.ledger(name, vkey=vkey), self._worker)

    ledgers = _waiting(AsyncClient.ledgers)
    create_ledger = _waiting(AsyncClient.create_ledger)
    tokens = _waiting(AsyncClient.tokens)
    issue_token = _waiting(AsyncClient.issue_token)
    revoke_token = _waiting(AsyncClient.revoke_token)
    integrity = _waiting(AsyncClient.integrity)
    verify = _iterating(AsyncClient.verify, at_once=1)


class Ledger(BlockingRoutes[AsyncLedger]):
    """One ledger. `at` is a position, or a time with a zone."""

    @property
    def name(self) -> str:
        return self._inner.name

    info = _waiting(AsyncLedger.info)
    submit = _waiting(AsyncLedger.submit)
    submit_batch = _waiting(AsyncLedger.submit_batch)
    check = _waiting(AsyncLedger.check)
    explain = _waiting(AsyncLedger.explain)
    checks = _waiting(AsyncLedger.checks)
    acl = _waiting(AsyncLedger.acl)
    who = _iterating(AsyncLedger.who)
    open_to = _waiting(AsyncLedger.open_to)
    what = _iterating(AsyncLedger.what)
    events = _iterating(AsyncLedger.events)
    event = _waiting(AsyncLedger.event)
    stream = _iterating(AsyncLedger.stream, at_once=1)
    activity = _waiting(AsyncLedger.activity)
    spans = _iterating(AsyncLedger.spans)
    diff = _iterating(AsyncLedger.diff, at_once=1)
    preview = _waiting(AsyncLedger.preview)
    holdings = _iterating(AsyncLedger.holdings)
    public = _iterating(AsyncLedger.public)
    unmanaged = _iterating(AsyncLedger.unmanaged)
    violations = _iterating(AsyncLedger.violations)
    checkpoint = _waiting(AsyncLedger.checkpoint)
    proof = _waiting(AsyncLedger.proof)
    witnesses = _waiting(AsyncLedger.witnesses)
    projections = _waiting(AsyncLedger.projections)
    rebuild = _waiting(AsyncLedger.rebuild)
