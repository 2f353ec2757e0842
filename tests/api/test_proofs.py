import base64
import json

import pytest
from tlog_scales.reader import TilesReader
from tlog_scales.signing import Vkey
from tlog_scales.tiles import leaf_hash
from tlog_scales.tlog import Checkpoint, InclusionProof

from tests.support.api import created, updated
from tests.support.postgres import tamper

SIZE = 600


@pytest.fixture(scope="module")
async def ledger(api):
    ledger = await api.new_ledger()
    await ledger.apply(*(created("ann", f"/{number}") for number in range(1, SIZE)))
    return ledger


async def check_with_tlog_scales(ledger, entry, proof):
    """The position that the proof shows the entry to have."""
    head, _, note = proof.partition("\n\n")
    header, index, *hashes = head.split("\n")
    assert header == "c2sp.org/tlog-proof@v1"
    checkpoint, position = Checkpoint.from_text(note), int(index.removeprefix("index "))
    checkpoint.verify(Vkey.from_string((await ledger.get())["vkey"]))
    hashes = [base64.b64decode(line) for line in hashes]
    InclusionProof(position, checkpoint.size, hashes).check(leaf_hash(entry), checkpoint.root_hash)
    return position


async def test_tlog_scales_accepts_the_checkpoint_the_tiles_and_the_proofs(ledger):
    class Fetched(dict):
        def get(self, *path):
            return self["/".join(path)]

    names = ("000", "001", "002.p/88")
    paths = [
        "checkpoint",
        "tile/1/000.p/2",
        *(f"tile/{kind}/{name}" for kind in ("0", "entries") for name in names),
    ]
    reader = TilesReader(Fetched({path: await ledger.get(f"log/{path}") for path in paths}))
    checkpoint = reader.get_checkpoint()
    assert (checkpoint.size, checkpoint.root_hash) == (SIZE, reader.calculate_root_hash())
    for position in (0, 255, 256, 511, 512, SIZE - 1):
        entry, proof = reader.get_entry(position), await ledger.get("proof", position=position)
        assert json.loads(entry)["position"] == position
        assert await check_with_tlog_scales(ledger, entry, proof.decode()) == position


@pytest.mark.parametrize(
    ("path", "media_type", "caching"),
    [
        ("log/checkpoint", "text/plain; charset=utf-8", "no-store"),
        ("log/tile/0/000", "application/octet-stream", "private, max-age=31536000, immutable"),
        ("log/tile/entries/000", "application/octet-stream", "private, max-age=31536000, immutable"),
        ("log/tile/0/002", "application/problem+json", "no-store"),
    ],
)
async def test_only_what_never_changes_is_cached_and_only_privately(ledger, path, media_type, caching):
    headers = (await ledger.call("GET", path)).headers
    assert (headers["Content-Type"], headers["Cache-Control"]) == (media_type, caching)


@pytest.mark.parametrize(
    ("accepted", "used"),
    [("deflate, gzip", "gzip"), ("gzip;q=0.5", "gzip"), ("gzip;q=0", None), ("identity", None)],
)
async def test_a_bundle_is_compressed_for_those_who_accept_it(ledger, accepted, used):
    reply = await ledger.call("GET", "log/tile/entries/000", headers={"Accept-Encoding": accepted})
    assert reply.headers.get("Content-Encoding") == used
    assert reply.body == await ledger.get("log/tile/entries/000")


async def test_every_width_that_a_tile_has_had_is_served(ledger):
    full = await ledger.get("log/tile/0/001")
    assert len(full) == 8192
    assert await ledger.get("log/tile/0/001.p/7") == full[: 7 * 32]
    assert await ledger.get("log/tile/1/000.p/1") == (await ledger.get("log/tile/1/000.p/2"))[:32]
    assert (await ledger.get("log/tile/entries/002.p/88")).startswith(
        await ledger.get("log/tile/entries/002.p/1")
    )


@pytest.mark.parametrize(
    "path",
    [
        "0/002",
        "0/002.p/89",
        "entries/002",
        "1/000",
        "2/000.p/1",
        "0/0",
        "0/000.p/0",
        "63/" + "x999/" * 6 + "999",
    ],
)
async def test_a_tile_that_the_log_lacks_is_not_found(ledger, path):
    assert (await ledger.call("GET", f"log/tile/{path}")).status == 404


@pytest.mark.parametrize("position", [None, -1, SIZE, "x", 2**64, 10**40])
async def test_a_proof_needs_a_position_that_the_log_has(ledger, position):
    reply = await ledger.call("GET", "proof", position=position)
    assert reply.status == 422
    assert "position" in reply.detail


async def test_entries_go_only_to_audit_tokens_with_no_user(api, ledger):
    async def statuses(caller):
        paths = ("log/checkpoint", "log/tile/0/000", "log/tile/entries/000", "log/tile/%65ntries/000")
        return [(await caller.call("GET", path)).status for path in paths]

    assert await statuses(await ledger.with_new_token("audit", ledger=ledger.name)) == [200] * 4
    assert await statuses(await ledger.with_new_token("admin", user="user:ann")) == [200, 200, 403, 403]
    assert await statuses(await ledger.with_new_token("submit", "check")) == [403] * 4
    assert await statuses(await ledger.with_new_token("audit", ledger="other")) == [403] * 4
    assert await statuses(ledger.using(None)) == [401] * 4


async def test_every_result_can_have_a_receipt_refusals_and_repeats_too(api):
    ledger = await api.new_ledger()
    first = created("ann", "/a", id="one")
    results = [await ledger.ok("POST", "events", first, receipt=True)]
    results.append((await ledger.call("POST", "events", updated("bob", "/a"), receipt=True)).body)
    results += await ledger.submit(*(created("ann", f"/{n}") for n in range(300)), first, receipt=True)
    assert [result["position"] for result in results] == [*range(1, 303), 1]
    for result in (*results[:3], *results[-2:]):
        entry = base64.b64decode(result["receipt"]["entry"])
        assert json.loads(entry)["outcome"] == result["outcome"]
        assert await check_with_tlog_scales(ledger, entry, result["receipt"]["proof"]) == result["position"]


@pytest.mark.parametrize(
    ("damage", "path"),
    [("entry = entry || ' '", "log/tile/entries/000.p/2"), ("leaf_hash = sha256('')", "log/tile/0/000.p/2")],
)
async def test_what_was_edited_in_the_database_is_not_served_and_halts_the_ledger(node, damage, path):
    ledger = await node.api.new_ledger("docs")
    await ledger.apply(created("ann", "/a"))
    await tamper(
        node.database.admin, f"UPDATE log.entries SET {damage} WHERE ledger = 'docs' AND position = 1"
    )
    assert (await ledger.call("GET", path)).status == 503
    assert (await ledger.call("POST", "events", created("ann", "/b"))).status == 503
    assert (await node.api.call("GET", "/readyz")).status == 503
