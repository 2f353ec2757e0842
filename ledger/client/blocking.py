"""The client without `await`. Each call runs the asynchronous one on a thread of the client's own.

So it works where an event loop is already running, as in a notebook, and from several threads.
A method is written once, on the asynchronous class, and takes one line here.
"""

import asyncio
import inspect
import os
import re
import threading
import weakref
from collections.abc import AsyncGenerator, Callable, Coroutine, Generator
from ssl import SSLContext
from typing import Any, Concatenate, Generic, NamedTuple, ParamSpec, Self, TypeVar, get_args

from ledger.client.base import PAGE_ITEMS, AsyncBaseClient
from ledger.client.ledgers import AsyncLedger
from ledger.client.service import AsyncClient
from ledger.wire.questions import Dated

_P = ParamSpec("_P")
_T = TypeVar("_T")
_Inner = TypeVar("_Inner", bound=AsyncBaseClient, covariant=True)


class _RunningLoop(NamedTuple):
    process_id: int
    loop: asyncio.AbstractEventLoop
    stop: Callable[[], object]


class _LoopThread:
    """An event loop on a thread. It starts at the first call, so a client can be made before a fork."""

    def __init__(self, client: AsyncClient) -> None:
        self._client = client
        self._lock = threading.Lock()
        self._running: _RunningLoop | None = None

    def run(self, work: Coroutine[Any, Any, _T]) -> _T:
        with self._lock:
            if self._running is None:
                self._running = self._start()
            if self._running.process_id != os.getpid():
                work.close()
                raise RuntimeError("this client was used before a fork; make one in each process")
            future = asyncio.run_coroutine_threadsafe(work, self._running.loop)
        try:
            return future.result()
        finally:
            future.cancel()  # After Ctrl-C, the request must not go on being retried.

    def stop(self) -> None:
        with self._lock:
            if self._running is not None:
                self._running.stop()
                self._running = None

    def _start(self) -> _RunningLoop:
        loop = asyncio.new_event_loop()
        stopping = asyncio.Event()
        client = self._client  # The thread must not hold `self`, or it would never be finalised.
        process_id = os.getpid()

        def serve() -> None:
            with asyncio.Runner(loop_factory=lambda: loop) as runner:
                runner.run(stopping.wait())
                runner.run(client.close())

        def stop() -> None:
            if process_id == os.getpid():
                loop.call_soon_threadsafe(stopping.set)
                if threading.current_thread() is not thread:
                    thread.join()

        thread = threading.Thread(target=serve, name="acl-ledger client", daemon=True)
        thread.start()
        return _RunningLoop(process_id, loop, weakref.finalize(self, stop))


def _blocking(
    method: Callable[Concatenate[Any, _P], Coroutine[Any, Any, _T]],
) -> Callable[Concatenate["BaseClient[Any]", _P], _T]:
    """Make the blocking form of a coroutine method."""

    def call(self: "BaseClient[Any]", /, *args: _P.args, **kwargs: _P.kwargs) -> _T:
        return self._loop_thread.run(method(self._inner, *args, **kwargs))

    _copy_description(method, call)
    return call


def _blocking_iterator(
    method: Callable[Concatenate[Any, _P], AsyncGenerator[_T, None]], batch_size: int = PAGE_ITEMS
) -> Callable[Concatenate["BaseClient[Any]", _P], Generator[_T, None, None]]:
    """Make the blocking form of a method that returns an asynchronous generator.

    Items cross between the threads `batch_size` at a time: one by one, that would cost more than fetching
    them.
    """

    async def take(items: AsyncGenerator[_T, None]) -> list[_T]:
        taken = []
        async for item in items:
            taken.append(item)
            if len(taken) == batch_size:
                break
        return taken

    def iterate(self: "BaseClient[Any]", /, *args: _P.args, **kwargs: _P.kwargs) -> Generator[_T, None, None]:
        items = method(self._inner, *args, **kwargs)  # If it is dropped unfinished, its loop closes it.
        while taken := self._loop_thread.run(take(items)):
            yield from taken

    item_type = get_args(method.__annotations__["return"])[0]
    _copy_description(method, iterate, returns=Generator[item_type, None, None])  # type: ignore[valid-type]
    return iterate


def _copy_description(
    method: Callable[..., object], wrapper: Callable[..., object], *, returns: object = None
) -> None:
    """Give a blocking wrapper the name, docstring and signature of its method, without what is asynchronous.

    `functools.wraps` would not do: it leads `inspect` and `help` back to the asynchronous method.
    """
    returns = returns or method.__annotations__["return"]
    wrapper.__name__ = method.__name__
    wrapper.__qualname__ = method.__qualname__.removeprefix("Async")
    wrapper.__doc__ = re.sub(r"\b(async|await) ", "", method.__doc__ or "")
    wrapper.__annotations__ = method.__annotations__ | {"return": returns}
    wrapper.__dict__["__signature__"] = inspect.signature(method).replace(return_annotation=returns)


class BaseClient(Generic[_Inner]):
    """What a blocking client and ledger share: the asynchronous twin, and the thread that runs it."""

    def __init__(self, inner: _Inner, worker: _LoopThread) -> None:
        self._inner = inner
        self._loop_thread = worker

    request = _blocking(AsyncBaseClient.request)
    pages = _blocking_iterator(AsyncBaseClient.pages, batch_size=1)


class Client(BaseClient[AsyncClient]):
    """A blocking client of one service.

    `timeout_seconds` limits each wait for data. A request that fails for now is sent again for up to
    `retry_seconds`, if that is safe. `ssl` is for a private certificate authority.

        with Client(url, token) as client:
            allowed = client.ledger("docs").check("user:bo", "read", "plan")
    """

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
        """Close the connections and end the client's thread. Leaving `with` calls it."""
        self._loop_thread.stop()

    def ledger(self, name: str, *, vkey: str | None = None) -> "Ledger":
        """Return the ledger of this name, without sending anything.

        With `vkey`, every submission must come back with a receipt that this key verifies.
        """
        return Ledger(self._inner.ledger(name, vkey=vkey), self._loop_thread)

    ledgers = _blocking(AsyncClient.ledgers)
    create_ledger = _blocking(AsyncClient.create_ledger)
    tokens = _blocking(AsyncClient.tokens)
    issue_token = _blocking(AsyncClient.issue_token)
    revoke_token = _blocking(AsyncClient.revoke_token)
    integrity = _blocking(AsyncClient.integrity)
    verify = _blocking_iterator(AsyncClient.verify, batch_size=1)


class Ledger(BaseClient[AsyncLedger]):
    """One ledger of a service, as `Client.ledger` returns it.

    Wherever a method takes `at`, it is a position or a time with a zone, and by default the present.
    `known_at` limits a question about a time to the entries up to that position.
    """

    @property
    def name(self) -> str:
        """The ledger's name."""
        return self._inner.name

    def noting(self, basis: Dated) -> Self:
        """Return a twin of this ledger that notes in `basis` what its answers rest on.

        `known_at` is that of the last answer that had one. `restated` and `pending` are true if any was.
        """
        return type(self)(self._inner.noting(basis), self._loop_thread)

    info = _blocking(AsyncLedger.info)
    submit = _blocking(AsyncLedger.submit)
    submit_batch = _blocking(AsyncLedger.submit_batch)
    add_right = _blocking(AsyncLedger.add_right)
    set_names = _blocking(AsyncLedger.set_names)
    names = _blocking_iterator(AsyncLedger.names)
    look_up = _blocking(AsyncLedger.look_up)
    erase = _blocking(AsyncLedger.erase)
    check = _blocking(AsyncLedger.check)
    explain = _blocking(AsyncLedger.explain)
    checks = _blocking(AsyncLedger.checks)
    acl = _blocking(AsyncLedger.acl)
    who = _blocking_iterator(AsyncLedger.who)
    open_to = _blocking(AsyncLedger.open_to)
    what = _blocking_iterator(AsyncLedger.what)
    members = _blocking_iterator(AsyncLedger.members)
    groups = _blocking_iterator(AsyncLedger.groups)
    owned = _blocking_iterator(AsyncLedger.owned)
    leavers = _blocking_iterator(AsyncLedger.leavers)
    events = _blocking_iterator(AsyncLedger.events)
    event = _blocking(AsyncLedger.event)
    stream = _blocking_iterator(AsyncLedger.stream, batch_size=1)
    activity = _blocking(AsyncLedger.activity)
    spans = _blocking_iterator(AsyncLedger.spans)
    diff = _blocking_iterator(AsyncLedger.diff, batch_size=1)
    preview = _blocking(AsyncLedger.preview)
    holdings = _blocking_iterator(AsyncLedger.holdings)
    public = _blocking_iterator(AsyncLedger.public)
    unmanaged = _blocking_iterator(AsyncLedger.unmanaged)
    violations = _blocking_iterator(AsyncLedger.violations)
    alerts = _blocking_iterator(AsyncLedger.alerts)
    open_review = _blocking(AsyncLedger.open_review)
    reviews = _blocking_iterator(AsyncLedger.reviews)
    review = _blocking(AsyncLedger.review)
    review_items = _blocking_iterator(AsyncLedger.review_items)
    decide = _blocking(AsyncLedger.decide)
    sign_off = _blocking(AsyncLedger.sign_off)
    carry_out = _blocking(AsyncLedger.carry_out)
    checkpoint = _blocking(AsyncLedger.checkpoint)
    proof = _blocking(AsyncLedger.proof)
    evidence = _blocking(AsyncLedger.evidence)
    witnesses = _blocking(AsyncLedger.witnesses)
    projections = _blocking(AsyncLedger.projections)
    rebuild = _blocking(AsyncLedger.rebuild)
