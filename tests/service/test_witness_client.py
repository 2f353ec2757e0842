import asyncio
import shutil
from contextlib import asynccontextmanager

import pytest
from aiohttp import web
from tlog_scales.signing import Vkey
from tlog_scales.tlog import Checkpoint

from ledger.model.errors import Invalid
from ledger.service.integrity import witness_client
from ledger.service.integrity.witness_state import Witness, Witnesses
from ledger.service.lifecycle import in_background
from tests.support.api import created
from tests.support.evidence import members
from tests.support.logs import SIGNER
from tests.support.nodes import running_node
from tests.support.postgres import tamper
from tests.support.proxies import name_proxy
from tests.support.witness import FakeWitness, running_witness


@pytest.fixture(autouse=True)
def quick_rounds(monkeypatch):
    monkeypatch.setattr(witness_client, "ROUND_SECONDS", 0.01)
    monkeypatch.setattr(witness_client, "MAX_BACKOFF_SECONDS", 0.05)


@pytest.fixture
async def witness():
    async with running_witness() as witness:
        yield witness


@pytest.fixture
def start(database, tmp_path):
    """Starts a node that sends to these witnesses, which trust its ledger `docs`, and yields that."""

    @asynccontextmanager
    async def start(*witnesses, trusted=True):
        async with running_node(database, tmp_path, projector=False) as node:
            if "docs" not in node.service.system.state.ledgers:
                await node.api.new_ledger("docs")
            for witness in witnesses if trusted else ():
                witness.trust(node.service.live_ledger("docs").verifier.vkey)
            node.service.witnesses = Witnesses(Witness.parse(witness.flag) for witness in witnesses)
            async with in_background(witness_client.keep_witnessed(node.service)):
                yield node.api.ledger("docs")

    return start


async def witness_infos(ledger, ready):
    async with asyncio.timeout(20):
        while not ready(infos := (await ledger.get("witnesses"))["witnesses"]):
            await asyncio.sleep(0.01)
    return infos


async def caught_up(ledger):
    return await witness_infos(
        ledger, lambda infos: all(each["behind"] == 0 and not each["error"] for each in infos)
    )


async def failure(ledger):
    return (await witness_infos(ledger, lambda infos: infos[0]["error"]))[0]["error"]


async def grow(ledger, count, name="a"):
    size = await ledger.size()
    await ledger.apply(*(created("ann", f"/{name}{size + number}") for number in range(count)))


async def roll_back(database, data_dir, size):
    """As a restore from a stale backup would, on a machine that has lost its recorded heads too."""
    for table, column in (("entries", "position >="), ("checkpoints", "size >")):
        await tamper(database.admin, f"DELETE FROM log.{table} WHERE ledger = 'docs' AND {column} {size}")
    shutil.rmtree(data_dir / "heads")


def cosigners(note, *witnesses):
    checkpoint = Checkpoint.from_text(note.decode())
    for witness in witnesses:
        checkpoint.verify(Vkey.from_string(witness.vkey))
    return checkpoint.size, len(checkpoint.signatures) - 1


async def test_every_witness_cosigns_the_growing_log_and_that_is_served(start, witness):
    async with running_witness("witness.example/two") as other, start(witness, other) as ledger:
        for count in (1, 2, 252, 1, 300):
            await grow(ledger, count)
            infos = await caught_up(ledger)
        assert [(each["name"], each["size"]) for each in infos] == [(witness.name, 557), (other.name, 557)]
        assert cosigners(note := await ledger.get("log/checkpoint"), witness, other) == (557, 2)
        assert (await ledger.get("proof", position=3)).endswith(note)
        assert members(await ledger.get("evidence", subject="public", witnessed=True))["checkpoint"] == note
        assert 422 not in witness.statuses


async def test_a_silent_witness_delays_no_append_and_its_lag_shows(start, witness):
    async with start(witness) as ledger:
        await caught_up(ledger)
        witness.awake.clear()
        await grow(ledger, 3)
        await grow(ledger, 2)
        (info,) = (await ledger.get("witnesses"))["witnesses"]
        assert (info["size"], info["behind"]) == (1, 5)
        assert cosigners(await ledger.get("log/checkpoint")) == (6, 0)
        assert cosigners(note := await ledger.get("log/checkpoint", witnessed=True), witness) == (1, 1)
        assert (await ledger.get("proof", position=0, witnessed=True)).endswith(note)
        assert (await ledger.call("GET", "proof", position=1, witnessed=True)).status == 422
        witness.awake.set()
        await caught_up(ledger)


async def test_a_witness_is_asked_again_until_it_knows_the_ledger(start, witness):
    async with start(witness, trusted=False) as ledger:
        assert await failure(ledger) == "answered 404: it does not know this ledger's origin"
        assert (await ledger.call("GET", "log/checkpoint", witnessed=True)).status == 404
        witness.trust((await ledger.get())["vkey"])
        await caught_up(ledger)


async def test_a_bad_answer_is_an_error_that_is_neither_served_nor_a_reason_to_halt(start, witness):
    async with start(witness) as ledger:
        await caught_up(ledger)
        witness.instead = lambda: web.Response(status=500)
        await grow(ledger, 1)
        text = (await ledger.get("log/checkpoint")).decode().partition("\n\n")[0] + "\n"
        for answer, cause in [
            ({"text": witness.cosign("another text\n")}, "does not verify"),
            ({"text": FakeWitness(witness.name).cosign(text)}, "is not cosigned"),
            ({"text": witness.cosign(text, seconds=2**62)}, "does not verify"),
            ({"body": b"\xff"}, "is not UTF-8"),
            ({"body": bytes(100_000)}, "more than 65,536 bytes"),
            ({"status": 307, "headers": {"Location": "/elsewhere"}}, "answered 307"),
            ({"status": 409, "text": "+99\n"}, "not a plain decimal"),
            ({"status": 409, "text": "0\n"}, "409 3 times"),
            ({"status": 409}, "'' is not a plain decimal"),
        ]:
            witness.instead = lambda answer=answer: web.Response(**answer)
            await witness_infos(ledger, lambda infos, cause=cause: cause in (infos[0]["error"] or ""))
            assert cosigners(await ledger.get("log/checkpoint")) == (2, 0)
        witness.instead = None
        await grow(ledger, 1)
        await caught_up(ledger)


async def test_cosignatures_outlast_a_restart_unless_they_were_edited(start, witness, superuser):
    async with start(witness) as ledger:
        await caught_up(ledger)
    witness.instead = lambda: web.Response(status=503)
    async with start(witness) as ledger:
        await failure(ledger)
        assert cosigners(await ledger.get("log/checkpoint"), witness) == (1, 1)
    await superuser.execute(
        "UPDATE witness.cosignatures SET note = overlay(note PLACING 'AAAAAAAA' FROM length(note) - 30)"
    )
    async with start(witness) as ledger:
        await failure(ledger)
        assert cosigners(await ledger.get("log/checkpoint")) == (1, 0)


async def test_two_nodes_share_a_witness_without_alarm(start, witness):
    async with start(witness) as one, start(witness) as two:
        for ledger in (one, two) * 5:
            await grow(ledger, 3)
            await caught_up(ledger)
        await caught_up(one)
        assert 409 in witness.statuses


async def test_a_witness_that_has_seen_more_than_the_database_holds_halts_the_ledger(
    start, witness, database, tmp_path
):
    async with start(witness) as ledger:
        await grow(ledger, 4)
        await caught_up(ledger)
    await roll_back(database, tmp_path, 1)
    async with start(witness) as ledger:
        assert "has cosigned 5 entries, but the database holds 1" in await failure(ledger)
        assert (await ledger.call("POST", "events", created("ann", "/b"))).status == 503
        assert witness.name in (await ledger.call("GET", "/readyz")).detail


@pytest.mark.parametrize(
    ("count", "answer"),
    [
        (4, {"status": 422}),
        (4, {"status": 409, "text": "5\n"}),
        (4, {"status": 409}),  # As transparency-dev's witness answers.
        (9, {"status": 422}),
    ],
)
async def test_a_history_rewritten_with_the_real_key_is_refused_and_halts_the_ledger(
    start, witness, database, tmp_path, count, answer
):
    witness.other_root = answer
    async with start(witness) as ledger:
        await grow(ledger, 4)
        await caught_up(ledger)
    held = dict(witness.held)
    await roll_back(database, tmp_path, 1)
    async with start() as ledger:
        await grow(ledger, count, "rewritten")
    async with start(witness) as ledger:
        assert "has cosigned another history of 5 entries" in await failure(ledger)
        assert witness.held == held
        assert cosigners(await ledger.get("log/checkpoint")) == (count + 1, 0)
        assert (await ledger.call("POST", "events", created("ann", "/b"))).status == 503


async def test_a_witness_is_reached_through_the_proxy_of_the_environment(start, witness, monkeypatch):
    vkey, _, url = witness.flag.rpartition("@")
    name_proxy(monkeypatch, http_proxy=url.removesuffix("/prefix"))  # It serves a proxy's requests too.
    witness.flag = f"{vkey}@http://witness.invalid/prefix"
    async with start(witness) as ledger:
        await caught_up(ledger)


def test_the_flag_has_a_witness_key_and_a_url():
    vkey = FakeWitness("ann@example.com").vkey
    assert str(Witness.parse(f"{vkey}@https://u:p@w.example/a").url) == "https://u:p@w.example/a"
    for flag in (
        vkey,
        "https://w.example",
        f"{vkey}@ftp://w",
        f"{vkey}@http://[",
        f"{SIGNER.verifier.vkey}@http://w",
    ):
        with pytest.raises(Invalid, match=r"^witness: "):
            Witness.parse(flag)
    with pytest.raises(Invalid, match="given twice"):
        Witnesses(Witness.parse(f"{vkey}@http://{host}") for host in "ab")
