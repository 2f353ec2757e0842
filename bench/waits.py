"""Nobody waits: the slowest check during each of the heaviest requests, and what idle ledgers cost."""

import asyncio
import json
import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import psutil

from bench.figures import ms, row, seconds_of
from bench.stage import serving, staged
from ledger.api.http.bodies import MAX_BODY_BYTES
from ledger.service.datadir import DataDir
from ledger.service.integrity.comparison_record import ComparisonRecord, LastComparison

TARGET_SECONDS = 0.25
FILES = 100_000
MEMBERS = 50_000
LEVELS = 10_000
LATE_FILES = 20_000
IDLE_LEDGERS = 3000
IDLE_SECONDS = 15
QUIET_SHARE = 0.1  # Of a core. Below this, the projector has folded every ledger.

_ANN = {"principal": "user:ann", "action": "read"}


def _event(type, **fields):
    return {"type": type, "actor": "system", **fields}


def _created(id, parent=None, kind="folder", **fields):
    return _event("resource.created", resource=id, kind=kind, parent=parent, **fields)


def _granted(resource, principal, **fields):
    return _event("permission.granted", resource=resource, principal=principal, allow=["read"], **fields)


def _files(count, **fields):
    return [_created("top", **fields), *(_created(f"top/{n}", "top", "file", **fields) for n in range(count))]


def _body(value):
    return json.dumps(value, separators=(",", ":")).encode()


async def measure(stage):
    await heavy(stage)
    (directory := stage.directory / "idle").mkdir()
    async with staged(directory, stage.seconds, stage.rounds) as own:
        await idle(own)


async def heavy(stage):
    async with serving(stage) as node:
        await node.create("other")
        await node.fill("other", [_created("top")])
        for requests in (_on_many_files, _on_a_deep_tree, _on_a_large_group, _of_the_largest_size, _late):
            await requests(node)


async def _during(node, what, work, ledgers=("other",)):
    """Ask checks of each ledger, one after another, for as long as the work takes."""
    busy = asyncio.create_task(seconds_of(work))

    async def slowest(ledger):
        times = []
        while not (times and busy.done()):
            times.append(await seconds_of(node.call("GET", f"/{ledger}/check", resource="top", **_ANN)))
            await asyncio.sleep(0.005)
        return max(times)

    for ledger, seconds in zip(ledgers, await asyncio.gather(*map(slowest, ledgers)), strict=True):
        where = "another" if ledger == "other" else "the same"
        against = f"the work: {ms(await busy)}"
        work = f"Slowest check on {where} ledger: {what}"
        row(work, ms(seconds), against, target="≤ 250 ms", met=seconds <= TARGET_SECONDS)


async def _ask(node, path, body=None, *, status=200, token=None, **query):
    """Send a request that must get this status. Nothing is decoded, since that would hold up the checks."""
    headers = token and {"Authorization": f"Bearer {token}"}
    method = "GET" if body is None else "POST"
    async with node.session.request(
        method, node.url + path, data=body, params=query, headers=headers
    ) as reply:
        content = await reply.read()
        assert reply.status == status, (path, reply.status, content[:300])
        return content


async def _on_many_files(node):
    base = "/v1/ledgers/files"
    await node.create("files", rules="irods")
    await node.fill("files", _files(FILES))
    before = (await node.get("/files"))["size"] - 1
    grant = _granted("top", "user:ann", recursive=True)
    preview = _body({"action": "read", "events": [grant]})
    await _during(
        node, "a preview of a recursive grant on 100,000 files", _ask(node, f"{base}/preview", preview)
    )
    await _during(node, "that grant", node.submit("files", grant), ("other", "files"))
    await node.settle("files")
    for what, path, query in (
        ("`what` for them all", "what", _ANN),
        ("the same in the past", "what", {"principal": "system", "action": "read", "at": before}),
        ("their diff", "diff", {"action": "read", "from": before}),
        ("their holdings", "report/holdings", {"limit": 1000}),
    ):
        await _during(node, what, _ask(node, f"{base}/{path}", **query))
    lookup = _body({"terms": [{"text": "no/such", "sought": "resource"}]})
    await _during(node, "a search for a path", _ask(node, f"{base}/names/lookup", lookup))
    await _during(node, "`verify`", _ask(node, "/v1/verify", ledger="files"))


async def _on_a_deep_tree(node):
    base = "/v1/ledgers/deep"
    await node.create("deep")
    issued = _body({"name": "ann", "scopes": ["audit", "check"], "ledger": "deep", "user": "user:ann"})
    token = json.loads(await _ask(node, "/v1/tokens", issued, status=201))["token"]
    chain = [_created(f"d{n}", f"d{n - 1}" if n else None) for n in range(LEVELS)]
    preview = _body({"action": "read", "events": [each | {"actor": "user:ann"} for each in chain]})
    await _during(
        node, "a user's preview of 10,000 levels", _ask(node, f"{base}/preview", preview, token=token)
    )
    await _during(node, "creating them", _ask(node, f"{base}/events", _body(chain)))
    await node.fill("deep", [_granted("d0", "user:ann")])
    bottom = {"resource": f"d{LEVELS - 1}", **_ANN}
    explained = _ask(node, f"{base}/check", token=token, explain="true", **bottom)
    await _during(node, "a user's `explain` at the bottom", explained)
    checks = _body({"checks": [bottom | {"principal": f"user:{n}"} for n in range(10_000)]})
    await _during(
        node, "10,000 checks there, until refused", _ask(node, f"{base}/checks", checks, status=413)
    )


async def _on_a_large_group(node):
    await node.create("group")
    members = (_event("member.added", group="group:all", member=f"user:{n}") for n in range(MEMBERS))
    await node.fill("group", [_created("top"), _granted("top", "group:all"), *members])
    who = _ask(node, "/v1/ledgers/group/who", resource="top", action="read", limit=1000)
    await _during(node, "`who` of 50,000 users", who)
    review = _ask(node, "/v1/ledgers/group/reviews", _body({"name": "all"}), status=201)
    await _during(node, "opening a review of them", review)


async def _of_the_largest_size(node):
    base = "/v1/ledgers/long"
    await node.create("long")
    acl = [{"principal": f"user:{n}", "allow": ["read"]} for n in range(1400)]
    replaced = _event("acl.replaced", resource="top", acl=acl)
    batch = _body([_created("top"), *[replaced] * (MAX_BODY_BYTES // len(_body(replaced)) - 1)])
    await _during(node, "16 MiB of ACLs, with receipts", _ask(node, f"{base}/events", batch, receipt="true"))
    await node.settle("long")
    await _during(node, "a page of those entries", _ask(node, f"{base}/events", limit=1000))
    rows = [{"principal": f"user:{n}", "allow": ["read"]} for n in range(MAX_BODY_BYTES // 50)]
    huge = _ask(node, f"{base}/events", _body(replaced | {"acl": rows}), status=422)
    await _during(node, "one event of 15 MiB, refused", huge)
    small = _body(_event("resource.updated", resource="x")) + b"\n"
    lines = small * (MAX_BODY_BYTES // len(small))
    await _during(node, "16 MiB of short events, refused", _ask(node, f"{base}/events", lines, status=413))


async def _late(node):
    def days_ago(days):
        return (datetime.now(UTC) - timedelta(days)).isoformat()

    async def correct():
        await node.submit("late", _granted("top", "user:ann", recursive=True, occurred_at=days_ago(2)))
        while (await node.get("/late")).get("pending"):
            await asyncio.sleep(0.05)

    await node.create("late", rules="irods", mode="record")
    moved = _event("resource.moved", resource="top/0", parent="aside", occurred_at=days_ago(1))
    early = days_ago(3)
    await node.fill(
        "late", [*_files(LATE_FILES, occurred_at=early), _created("aside", occurred_at=early), moved]
    )
    await _during(node, "correcting for a late grant on 20,000 files", correct())
    await node.settle("late")
    past = _ask(node, "/v1/ledgers/late/check", resource="top/0", at=days_ago(1.5), **_ANN)
    await _during(node, "a check of that time", past)


async def idle(stage):
    async with serving(stage) as node:
        names = iter(f"idle-{n}" for n in range(IDLE_LEDGERS))

        async def create():
            for name in names:
                await node.create(name)
                await node.submit(name, [*_files(3), _granted("top", "user:ann")])

        await asyncio.gather(*(create() for _ in range(8)))
        await node.settle(f"idle-{IDLE_LEDGERS - 1}")
        first = await _idle_share(node)
    await _note_as_compared(stage)
    async with serving(stage) as node:
        share = await _idle_share(node)
    row(
        "3,000 idle ledgers: start-up",
        f"{node.start_seconds:.1f} s",
        target="≤ 5 s",
        met=node.start_seconds <= 5,
    )
    row("The same: CPU of the node and its children", f"{share:.1%}", target="≤ 2%", met=share <= 0.02)
    row("The same, while each is first compared with its log", f"{first:.1%}")


async def _note_as_compared(stage):
    """Skip the quarter of an hour over which a node would spread the first comparisons."""
    record = ComparisonRecord(DataDir(stage.directory / "node").comparisons)
    query = "SELECT ledger, array_agg(id), array_agg(size) FROM projections.builds GROUP BY ledger"
    for ledger, ids, sizes in await stage.admin.fetch(query):
        record.put(ledger, LastComparison(datetime.now(UTC), min(sizes), dict(zip(ids, sizes, strict=True))))
    await record.save()


async def _idle_share(node):
    """The share of a core that the node's processes take, once the work of starting is over."""

    def cpu_seconds():
        total = 0.0
        for process in (node.process, *node.process.children()):
            with suppress(psutil.NoSuchProcess):
                total += sum(process.cpu_times()[:4])
        return total

    async def share_over(seconds):
        began, used = time.perf_counter(), cpu_seconds()
        await asyncio.sleep(seconds)
        return (cpu_seconds() - used) / (time.perf_counter() - began)

    while await share_over(3) > QUIET_SHARE:
        pass
    await asyncio.sleep(3)
    return await share_over(IDLE_SECONDS)
