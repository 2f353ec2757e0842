import asyncio
from contextlib import asynccontextmanager

import msgspec
import pytest
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from ledger.client import AsyncClient
from ledger.console import sessions
from ledger.exporting.sentences import sentence
from ledger.model.entries import decode_entry, encode_entry
from ledger.model.errors import Conflict, Invalid, NotFound, Unavailable
from ledger.proofs.checkpoint import open_checkpoint, sign_checkpoint
from ledger.proofs.handover import hand_over
from ledger.proofs.key_chain import RetiredKey
from ledger.proofs.keys import ledger_key
from ledger.proofs.merkle import Frontier
from ledger.proofs.mirror_reader import check_mirror, open_mirror
from ledger.proofs.note import Signer, Verifier
from ledger.service import registry
from ledger.service.access.tokens import OPERATOR
from ledger.service.datadir import DataDir, read_signing_key
from ledger.service.integrity import witness_client
from ledger.service.integrity.restore import open_mirrors, restore
from ledger.service.integrity.verification import verify_ledger
from ledger.service.integrity.witness_state import Witness, Witnesses
from ledger.service.keys import parcels, rotation
from ledger.service.lifecycle import in_background
from ledger.store import node_keys, verified
from ledger.store.database import Database
from ledger.store.saved_state import SavedState
from ledger.wire.history import Item
from projections.engine.runner import run_projector
from tests.support.api import created, updated
from tests.support.console import app_with_console
from tests.support.nodes import running_node
from tests.support.postgres import execute
from tests.support.processes import eventually
from tests.support.rotating import append_signed, copy_secrets, mirror, rotate
from tests.support.states import save_states
from tests.support.witness import running_witness


@pytest.fixture
async def one(database, tmp_path):
    """A node with the ledger `docs`, of two entries. `first` is the installation's first key."""
    async with running_node(database, tmp_path / "one", projector=False) as node:
        node.docs = await node.api.new_ledger("docs")
        await node.docs.apply(created("ann", "a"))
        node.first = node.service.signer
        yield node


@pytest.fixture
def other(one, tmp_path):
    """Starts a further node, which was given the first key."""
    copy_secrets(tmp_path / "one", tmp_path / "two")

    @asynccontextmanager
    async def start():
        async with running_node(
            one.database, tmp_path / "two", projector=False, app=app_with_console
        ) as node:
            node.docs = node.api.ledger("docs")
            yield node

    return start


def first_vkey(node, name="docs"):
    return ledger_key(node.first, name).verifier.vkey


def verify(node, vkey, name="docs"):
    return verify_ledger(node.service.db, name, Verifier.parse(vkey))


async def signed_by(ledger, vkey):
    return open_checkpoint(await ledger.get("log/checkpoint"), Verifier.parse(vkey)).key_number


async def forge_next(node, name):
    """Sign one more entry with the first key."""
    ledger = await node.service.open(OPERATOR, name)
    (data,) = (await node.service.live_ledger("docs").read_entries(node.service.db, [1])).values()
    entry = msgspec.structs.replace(decode_entry(data), position=ledger.size, outcome="refused")
    await append_signed(
        node.database, ledger_key(node.first, name), ledger.tip.frontier, [encode_entry(entry)]
    )


async def test_any_vkey_verifies_every_ledger_after_two_rotations(one):
    second = await rotate(one)
    late = await one.api.new_ledger("late")
    await one.docs.apply(updated("ann", "a"))
    third = await rotate(one)
    await one.api.new_ledger("last")

    assert [(each.ledger, each.last_size) for each in second.ledgers] == [("docs", 2), ("system", 3)]
    assert [(each.ledger, each.last_size) for each in third.ledgers] == [
        ("docs", 4),
        ("late", 1),
        ("system", 5),
    ]
    for name in ("docs", "late", "last", "system"):
        info = await one.api.ledger(name).get()
        assert info["first_vkey"] == first_vkey(one, name) != info["vkey"]
        for vkey in (info["first_vkey"], info["vkey"]):
            result = await verify(one, vkey, name)
            assert (result.faults, result.vkey) == ([], info["vkey"])
    assert (await verify(one, second.ledgers[0].vkey)).faults == []
    assert await signed_by(late, first_vkey(one, "late")) == 3
    assert one.service.data_dir.signing_key.stat().st_mode & 0o777 == 0o600
    assert not any(one.first.text() in each.read_text() for each in one.service.data_dir.path.glob("*key*"))


async def test_a_client_that_pins_the_first_vkey_carries_on(one):
    async with AsyncClient(one.api.url, one.api.token) as client:
        docs = client.ledger("docs", vkey=first_vkey(one))
        before = await docs.submit(updated("ann", "a"))
        await rotate(one)
        assert (await docs.submit(updated("ann", "a"))).position == before.position + 2


async def test_the_history_tells_of_a_rotation(one, projector_db):
    (docs, _) = (await rotate(one)).ledgers
    async with in_background(run_projector(projector_db, Verifier.parse(one.first.verifier.vkey))):
        item = msgspec.convert(await one.docs.get("events/2"), Item)
    assert item.event.vkey == docs.vkey
    assert sentence(item) == "system logged the hand-over to signing key 2"


async def test_a_node_that_was_down_through_two_rotations_gets_the_key(one, other):
    async with other() as two:
        pass
    await rotate(one)
    assert len((await rotate(one)).sent_to) == 2
    async with other() as two:
        await two.docs.apply(updated("ann", "a"))
        assert await signed_by(two.docs, first_vkey(one)) == 3
        assert read_signing_key(two.service.data_dir).keys == read_signing_key(one.service.data_dir).keys


@pytest.mark.parametrize("how", ["stolen", "without"])
async def test_a_node_that_lacks_the_key_signs_nothing_until_it_is_copied(one, other, tmp_path, how):
    async with other() as two:
        name = two.service.roll_call._node
        result = await rotate(one, **{how: [name]})
        assert (len(result.sent_to), result.not_sent_to) == (1, [name])
        for reply in (
            await two.docs.call("POST", "events", updated("ann", "a")),
            await two.api.call("POST", "/v1/ledgers", {"name": "new"}),
            await two.api.call("GET", "/readyz"),
        ):
            assert reply.status == 503
            assert "this node lacks the new one" in reply.detail
        assert await two.docs.allows("ann", "read", "a")
        console = await two.api.call("GET", "/ledgers")
        assert (console.status, b"this node lacks the new one" in console.body) == (503, True)
        with pytest.raises(Unavailable):
            await rotate(two)

        copy_secrets(tmp_path / "one", tmp_path / "two")
        assert await two.docs.apply(updated("ann", "a")) == 3
        assert (await two.api.call("GET", "/readyz")).status == 200


async def test_an_unknown_node_to_leave_out_rotates_nothing(one):
    with pytest.raises(NotFound, match="these are enrolled"):
        await rotate(one, without=["typo"])
    assert await signed_by(one.api.ledger("system"), first_vkey(one, "system")) == 1


async def test_neither_a_database_login_nor_the_old_key_yields_the_new_key(one, other, db):
    own_key = X25519PrivateKey.generate()
    public = own_key.public_key().public_bytes_raw()
    async with other() as two, db.connection() as connection:
        await node_keys.save(
            connection, one.first.keys[-1], parcels.enrol(Signer.generate("x"), "spy", public)
        )
        assert "spy" not in (await rotate(one)).sent_to
        (parcel,) = [row[0] for row in await connection.fetch("SELECT parcel FROM nodes.keys") if row[0]]
    node_key = parcels.load_or_create_node_key(two.service.data_dir)
    assert parcels.open_parcel(one.first, parcel, own_key) is None
    assert parcels.open_parcel(Signer.generate("x"), parcel, node_key) is None
    assert (
        parcels.open_parcel(one.first, parcel, node_key).keys == read_signing_key(one.service.data_dir).keys
    )


@pytest.mark.parametrize(
    ("step", "resumed"), [("_hand_over", False), ("_rotate_ledger", True), ("_report", True)]
)
async def test_an_interrupted_rotation_is_run_again_and_makes_one_key(one, monkeypatch, step, resumed):
    async def crash(*_, **__):
        raise InterruptedError

    with monkeypatch.context() as patch:
        patch.setattr(rotation, step, crash)
        with pytest.raises(InterruptedError):
            await rotate(one)
    await one.docs.apply(updated("ann", "a"))
    assert await signed_by(one.docs, first_vkey(one)) == 1 + resumed
    result = await rotate(one)
    assert (result.key_number, result.resumed) == (2, resumed)
    assert not one.service.data_dir.next_signing_key.exists()
    assert (await verify(one, first_vkey(one))).faults == []


async def test_a_node_hands_over_an_idle_ledger_that_the_command_did_not_reach(one, monkeypatch):
    def crash(data_dir, signer):
        if signer.handovers:
            raise InterruptedError

    monkeypatch.setattr(rotation, "install", crash)
    with pytest.raises(InterruptedError):
        await rotate(one)
    await eventually(lambda: one.service.live_ledger("docs").size == 3)
    assert await signed_by(one.docs, first_vkey(one)) == len(read_signing_key(one.service.data_dir).keys) == 2


async def test_of_two_rotations_at_once_one_wins(one, other, monkeypatch):
    both, hand_over_ledger = asyncio.Barrier(2), rotation._hand_over

    async def together(service, ledger):
        if not service.system.verifier.chain.keys[1:]:
            await both.wait()
        await hand_over_ledger(service, ledger)

    monkeypatch.setattr(rotation, "_hand_over", together)
    async with other() as two:
        results = await asyncio.gather(rotate(one), rotate(two), return_exceptions=True)
        assert sorted(type(each).__name__ for each in results) == ["Conflict", "Rotation"]
        for node in (one, two):
            await node.docs.apply(updated("ann", "a"))
        assert await signed_by(two.docs, first_vkey(one)) == 2


@pytest.mark.parametrize("name", ["docs", "begun-later"])
async def test_what_a_retired_key_appends_is_refused_even_by_a_newcomer(one, other, db, name):
    await rotate(one)
    await one.api.new_ledger("begun-later")
    await forge_next(one, name)

    (fault,) = (await verify(one, first_vkey(one, name), name)).faults
    assert "a key that was retired at" in fault.detail
    async with other() as two:
        for node in (one, two):
            reply = await node.api.ledger(name).call("POST", "events", created("ann", "b"))
            assert reply.status == 503
            assert "a key that was retired at" in reply.detail
    async with db.connection() as connection:
        head = await connection.fetchval(
            "SELECT note FROM log.checkpoints WHERE ledger = $1 ORDER BY size DESC", name
        )
        with pytest.raises(RetiredKey):
            await anext(
                verified.follow(connection, name, Verifier.parse(first_vkey(one, name)), Frontier(), head)
            )


async def test_a_mirror_whose_checkpoint_a_retired_key_has_signed_again_fails(one, tmp_path):
    await rotate(one)
    _, head = await mirror(one.docs, tmp_path / "m", first_vkey(one))
    (tmp_path / "m/checkpoint").write_bytes(
        sign_checkpoint(ledger_key(one.first, "docs"), head.size, head.root)
    )
    with open_mirror(tmp_path / "m", Verifier.parse(first_vkey(one))) as copy, pytest.raises(RetiredKey):
        check_mirror(copy)


async def test_a_second_hand_over_on_the_roll_is_ignored(one):
    await rotate(one)
    await one.docs.apply(updated("ann", "a"))
    docs = ledger_key(one.first, "docs")
    for forged in (
        sign_checkpoint(docs, 99, bytes(32)),
        sign_checkpoint(hand_over(docs), 99, bytes(32), [2]),
    ):
        one.service._demand(forged)
    assert await one.docs.apply(updated("ann", "a")) == 4


async def test_a_ledger_is_begun_across_a_rotation_but_not_planted_by_a_retired_key(one):
    settings = one.service.live_ledger("docs").settings
    for name in ("begun", "planted"):
        ledger = one.service.live_ledger(name)
        await registry.write_origin(
            one.service, OPERATOR, ledger, msgspec.structs.replace(settings, name=name)
        )
    await rotate(one)
    (data,) = (await one.service.live_ledger("docs").read_entries(one.service.db, [1])).values()
    await append_signed(one.database, ledger_key(one.first, "planted"), ledger.tip.frontier, [data])

    assert await signed_by(await one.api.new_ledger("begun"), first_vkey(one, "begun")) == 2
    reply = await one.api.call("POST", "/v1/ledgers", {"name": "planted"})
    assert (reply.status, "a retired key has begun" in reply.detail) == (409, True)


async def test_a_damaged_ledger_is_reported_and_holds_up_no_other(one):
    ledger = one.service.live_ledger("docs")
    await append_signed(one.database, Signer.generate(ledger.verifier.name), ledger.tip.frontier, [b"{}"])
    docs, system = (await rotate(one)).ledgers
    assert (docs.last_size, system.last_size) == (None, 3)
    assert "is not signed by" in docs.error


async def test_nothing_is_rotated_while_the_earlier_release_may_run(one):
    await execute(one.database.admin, "DELETE FROM nodes.formats")
    with pytest.raises(Conflict, match="earlier release"):
        await rotate(one)


async def test_sessions_of_a_retired_key_are_void_and_a_saved_state_stays_good(one, db):
    await save_states(one.service)
    code = sessions.sign_in_link("/", one.service.signer, one.api.token).rpartition("=")[2]
    await rotate(one)
    await eventually(lambda: one.service.keyring.held.handovers and one.service.live_ledger("docs").size == 3)
    assert sessions.token_of_link(one.service.signer, code) is None
    async with db.connection() as connection:
        saved = SavedState(one.service.data_dir.states / "worker-0" / "docs")
        _, tip = await saved.resume(connection, Verifier.parse(first_vkey(one)))
    assert tip.frontier.size == 2


async def test_a_witness_carries_on_once_it_has_the_new_vkey(one, monkeypatch):
    monkeypatch.setattr(witness_client, "ROUND_SECONDS", 0.01)
    async with running_witness() as witness:
        origin = first_vkey(one).partition("+")[0]
        one.service.witnesses = Witnesses([Witness.parse(witness.flag)])
        witness.trust(first_vkey(one))
        async with in_background(witness_client.keep_witnessed(one.service)):
            await eventually(lambda: origin in witness.held)
            witness.awake.clear()
            witness.trust((await rotate(one)).ledgers[0].vkey)
            witness.awake.set()
            status = one.service.witnesses.statuses["docs"][0]
            await eventually(lambda: status.cosigned and status.cosigned.size == 3)
    cosigned = await one.docs.get("log/checkpoint", witnessed=True)
    assert witness.name.encode() in cosigned
    assert open_checkpoint(cosigned, Verifier.parse(first_vkey(one))).key_number == 2


async def test_mirrors_from_before_a_rotation_are_a_loss_and_restore_with_the_new_key(
    one, other, databases, tmp_path, monkeypatch
):
    async def restore_from(folder, data_dir, **options):
        signer = read_signing_key(DataDir(data_dir))
        async with await Database.open(empty.service) as db:
            with open_mirrors([tmp_path / folder], signer.verifier) as mirrors:
                return await restore(db, signer, DataDir(data_dir), mirrors, **options)

    monkeypatch.setattr(verified, "CHUNK_ENTRIES", 1)
    empty = await databases.migrated()
    for folder in ("before", "after"):
        for name in ("system", "docs"):
            await mirror(one.api.ledger(name), tmp_path / folder / name, first_vkey(one, name))
        if folder == "before":
            await rotate(one)
    new = copy_secrets(tmp_path / "one", tmp_path / "new")

    with pytest.raises(Invalid, match=r"signing.key has been retired"):
        await restore_from("after", tmp_path / "two")
    with pytest.raises(Conflict, match="ends before the key was rotated"):
        await restore_from("before", new)
    await restore_from("before", new, accept_loss=True)
    async with await Database.open(empty.service) as db:
        result = await verify_ledger(db, "docs", ledger_key(read_signing_key(DataDir(new)).verifier, "docs"))
    assert result.faults == []
    assert any("a retired one has signed" in each for each in result.warnings)
    async with running_node(empty, new, projector=False) as node:
        assert await node.api.ledger("docs").apply(updated("ann", "a")) == 3
        assert await signed_by(node.api.ledger("docs"), first_vkey(one)) == 2
        assert (await verify(node, first_vkey(one))).faults == []
