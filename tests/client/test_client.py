import asyncio
import gc
import inspect
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path

import pytest

import ledger.client
from ledger.client import (
    AsyncClient,
    AsyncLedger,
    Check,
    Client,
    Conflict,
    Forbidden,
    Invalid,
    Ledger,
    NotFound,
    PermissionGranted,
    ResourceCreated,
    Unauthenticated,
)
from ledger.model.events import EVENT_TYPES
from tests.support.api import created, granted, revoked, updated
from tests.support.processes import served

MANUAL = Path(__file__).parents[2] / "docs/reference/client.md"


@pytest.fixture
async def docs(api, client):
    """Ann owns `doc`, which Bob could read from position 2 until position 3."""
    docs = client.ledger((await api.new_ledger()).name)
    await docs.submit_batch(
        [
            created("ann", "doc", occurred_at="2024-01-01T00:00:00Z"),
            granted("ann", "doc", "bob", "read", occurred_at="2024-02-01T00:00:00Z"),
            revoked("ann", "doc", "bob", occurred_at="2024-03-01T00:00:00Z"),
        ]
    )
    return docs


async def listed(items):
    return [item async for item in items]


async def test_a_refusal_is_a_result(docs):
    grant = PermissionGranted(actor="user:bob", resource="doc", principal="user:bob", allow=("read",))
    results = [await docs.submit(each) for each in (grant, updated("ann", "gone"), created("ann", "doc"))]
    assert [(r.position, r.outcome, r.reason) for r in results] == [
        (4, "refused", "forbidden"),
        (5, "refused", "not_found"),
        (6, "refused", "conflict"),
    ]


async def test_an_atomic_batch_fails_as_one(docs):
    results = await docs.submit_batch([updated("ann", "doc"), updated("bob", "doc")], atomic=True)
    assert [result.reason for result in results] == ["aborted", "forbidden"]


async def test_an_id_that_is_given_is_kept(docs):
    event = updated("ann", "doc", id="edit-1")
    assert [(await docs.submit(event)).position for _ in range(2)] == [4, 4]


async def test_problems_are_the_exceptions_of_the_model(api, client, docs):
    with pytest.raises(NotFound, match="resource: there is no 'gone'"):
        await docs.acl("gone")
    with pytest.raises(Invalid, match="action: 'fly'"):
        await docs.check("user:ann", "fly", "doc")
    with pytest.raises(Invalid, match=r"events\[1\]\.resource: is missing"):
        await docs.submit_batch([updated("ann", "doc"), {"type": "resource.updated", "actor": "user:ann"}])
    with pytest.raises(Conflict, match="exists already"):
        await client.create_ledger(docs.name)

    issued = await client.issue_token("checker", ["check"], ledger=docs.name)
    async with AsyncClient(api.url, issued.token) as checker:
        with pytest.raises(Forbidden, match="needs the scope submit"):
            await checker.ledger(docs.name).submit(updated("ann", "doc"))
        await client.revoke_token(issued.id)
        with pytest.raises(Unauthenticated):
            await checker.ledger(docs.name).check("user:ann", "read", "doc")


async def test_a_denial_is_false_in_every_form(docs):
    assert await docs.check("user:bob", "read", "doc") is False
    assert not await docs.explain("user:bob", "read", "doc")
    assert await docs.checks([("user:bob", "read", "doc"), Check("user:ann", "read", "doc")]) == [False, True]


async def test_at_is_a_position_or_a_time_with_a_zone(docs):
    just_before_the_revoke = datetime(2024, 3, 1, 1, 59, tzinfo=timezone(timedelta(hours=2)))
    for at in (2, just_before_the_revoke, "2024-02-15T00:00:00+01:00"):
        assert await docs.checks([("user:bob", "read", "doc")], at=at) == [True]
        assert await listed(docs.who("read", "doc", at=at)) == ["user:ann", "user:bob"]
    assert not await docs.check("user:ann", "read", "doc", at=0)
    with pytest.raises(Invalid, match=r"at: .* lacks a time zone"):
        await docs.acl("doc", at=just_before_the_revoke.replace(tzinfo=None))


async def test_any_id_arrives_as_it_was_written(docs):
    for id in ("a+b c&at=1#x", "%2F..;/../?", "名前/😀"):
        await docs.submit(ResourceCreated(actor="user:ann", resource=id, kind="file"))
        assert (await docs.acl(id)).resource == id
    with pytest.raises(Invalid, match="resource: holds a lone surrogate"):
        await docs.check("user:ann", "read", "doc\udcff")


async def test_a_list_goes_on_past_its_first_page(docs):
    ids = [f"{number:04}" for number in range(1500)]
    await docs.submit_batch(created("cy", id, note="x" * 800) for id in ids)
    assert await listed(docs.what("user:cy", "read")) == ids
    assert [item.resource async for item in docs.events(actor="user:cy", order="desc")] == ids[::-1]
    preview = await docs.preview([granted("cy", id, "di", "read") for id in ids], "read")
    assert [access.resource for access in preview.diff.gained] == ids


async def test_each_route_has_a_method(client, docs):
    await docs.submit_batch([updated("bob", "doc"), granted("ann", "doc", "everyone", "read")])
    await docs.submit(created("system", "stray"))
    assert docs.name in [info.name for info in await client.ledgers()]
    assert docs.name in [each.ledger for each in (await client.integrity()).ledgers]
    assert (await listed(client.verify(docs.name)))[-1].result.faults == []
    assert await docs.open_to("read", "doc") == "everyone"
    assert (await docs.event(2)).principal == "user:bob"
    assert (await docs.activity("year"))[0].start == datetime(2024, 1, 1, tzinfo=UTC)
    assert [(s.from_, s.to) async for s in docs.spans("user:bob", "read", "doc")] == [(2, 3), (5, None)]
    assert [a.user async for page in docs.diff("read", 2, 3) for a in page.lost] == ["user:bob"]
    assert {each.user async for each in docs.holdings(under="doc", at=2)} == {"user:ann", "user:bob"}
    assert [each.resource async for each in docs.public()] == ["doc"]
    assert [each.resource async for each in docs.unmanaged()] == ["stray"]
    assert [item.position async for item in docs.violations()] == [4]
    assert (await docs.checkpoint()).split("\n")[1] == "7"
    assert (await docs.proof(2)).split("\n")[1] == "index 2"
    assert await docs.witnesses() == []
    assert {each.name for each in await docs.projections()} == {"acl", "history"}
    assert [each.name for each in await docs.rebuild("acl") if each.rebuild] == ["acl"]


async def test_a_stream_goes_on_after_a_restart_with_nothing_lost_or_repeated(database, tmp_path):
    async with served(tmp_path, database=database) as server, AsyncClient(server.url, server.token) as client:
        await client.create_ledger("docs")
        docs = client.ledger("docs")
        await docs.submit_batch([created("ann", "a"), created("bob", "b"), created("ann", "c")])
        stream = docs.stream(after=0, actor="user:ann")
        assert [(await anext(stream)).resource for _ in range(2)] == ["a", "c"]
        waiting = asyncio.ensure_future(anext(stream))
        await server.restart()
        await docs.submit(created("ann", "d"))
        assert (await waiting).resource == "d"
        await stream.aclose()


async def test_a_stream_ends_with_its_token(api, client, docs):
    issued = await client.issue_token("follower", ["audit"])
    async with AsyncClient(api.url, issued.token) as follower:
        stream = follower.ledger(docs.name).stream(after=2)
        assert (await anext(stream)).position == 3
        await client.revoke_token(issued.id)
        with pytest.raises(Unauthenticated):
            await anext(stream)


async def test_a_stream_ends_with_its_client(client, docs):
    stream = docs.stream(after=2)
    await anext(stream)
    await client.close()
    with pytest.raises(RuntimeError, match="closed"):
        await anext(stream)


async def test_the_blocking_client_works_inside_a_running_event_loop_and_from_threads(api, docs):
    async def notebook_cell():
        with Client(api.url, api.token) as client, ThreadPoolExecutor(4) as threads:
            blocking = client.ledger(docs.name)
            results = threads.map(blocking.submit, [updated("ann", "doc")] * 8)
            assert sorted(result.position for result in results) == list(range(4, 12))
            assert list(blocking.who("read", "doc", at=2)) == ["user:ann", "user:bob"]
            assert next(blocking.stream(after=10)).position == 11
            with pytest.raises(NotFound):
                blocking.acl("gone")

    await asyncio.to_thread(asyncio.run, notebook_cell())  # The node has this test's own loop.


async def test_a_blocking_client_that_is_dropped_leaves_no_thread(api, docs):
    def use_and_drop():
        before = set(threading.enumerate())
        assert Client(api.url, api.token).ledger(docs.name).check("user:ann", "read", "doc")
        gc.collect()
        return [thread for thread in set(threading.enumerate()) - before if "client" in thread.name]

    assert await asyncio.to_thread(use_and_drop) == []


@pytest.mark.parametrize(("blocking", "asynchronous"), [(Client, AsyncClient), (Ledger, AsyncLedger)])
def test_both_clients_have_the_same_methods(blocking, asynchronous):
    def parameters(cls):
        methods = inspect.getmembers(cls, inspect.isfunction)
        return {name: list(inspect.signature(f).parameters) for name, f in methods if name[0] != "_"}

    assert parameters(blocking) == parameters(asynchronous)


async def test_the_examples_of_the_manual_run(node, monkeypatch):
    monkeypatch.setenv("ACL_LEDGER_TOKEN", node.api.token)
    examples = "\n".join(re.findall(r"```python\n(.*?)```", MANUAL.read_text(), re.DOTALL))
    await asyncio.to_thread(exec, examples.replace("http://127.0.0.1:8470", node.api.url), {})
    assert await node.api.ledger("docs").size() == 5


def test_the_manual_names_the_whole_public_surface():
    methods = [name for cls in (Client, Ledger) for name in dir(cls) if name[0] != "_"]
    named = set(re.findall(r"`(\w+)", MANUAL.read_text()))
    assert {*ledger.client.__all__, *methods} - named == set()


def test_every_event_type_is_public():
    assert {cls.__name__ for cls in EVENT_TYPES.values()} <= set(ledger.client.__all__)


@pytest.mark.parametrize(
    "url", ["", "localhost:8470", "ftp://127.0.0.1", "http://", "http://a..b", "http://127.0.0.1:x"]
)
def test_a_bad_url_is_invalid(url):
    with pytest.raises(Invalid, match="url: expected one such as"):
        Client(url, "token")


def test_a_secret_is_not_repeated_in_an_error():
    with pytest.raises(Invalid, match=r"^url: holds a user name or a password[^:]*$"):
        Client("http://ann:secret@127.0.0.1", "token")
    with pytest.raises(Unauthenticated, match=re.escape("token: is empty, or holds characters")):
        Client("http://127.0.0.1", "sec\nret")
