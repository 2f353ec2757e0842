import json
import shutil

import pytest
from tlog_scales.backend import LocalBackend
from tlog_scales.reader import TilesReader
from tlog_scales.signing import Vkey
from tlog_scales.tiles import leaf_hash

from ledger.proofs.mirror_writer import update_mirror
from tests.support.api import created, updated
from tests.support.logs import SIGNER, MemoryLog, numbered
from tests.support.nodes import running_node
from tests.support.postgres import tamper
from tests.support.processes import Process, run_command
from tests.support.witness import FakeWitness

pytestmark = pytest.mark.slow

VKEY = SIGNER.verifier.vkey


def mirror_arguments(ledger, directory):
    return "mirror", ledger.name, directory, "--url", ledger.url, "--token", ledger.token


@pytest.fixture
def copy(tmp_path):
    """A mirror of 300 entries, made with no service."""
    update_mirror(tmp_path / "copy", SIGNER.verifier, MemoryLog(SIGNER, numbered(300)).file)
    return tmp_path / "copy"


async def test_a_mirror_follows_the_ledger_and_tlog_scales_accepts_it(api, tmp_path):
    ledger = await api.new_ledger()
    vkey = (await ledger.get())["vkey"]
    async with Process(*mirror_arguments(ledger, tmp_path), "--follow") as follower:
        assert vkey in await follower.line_with("Keep its key")
        await ledger.apply(*(created("ann", f"/{number}") for number in range(1, 600)))
        await follower.line_with(f"holds 600 entries of {ledger.name}; 599 are new")
        assert await follower.stop() == 0

    verified = await run_command("verify", tmp_path, "--vkey", vkey)
    assert (verified.status, verified.out[:15]) == (0, "OK: 600 entries")
    reader = TilesReader(LocalBackend(tmp_path))
    checkpoint = reader.get_checkpoint()
    checkpoint.verify(Vkey.from_string(vkey))
    assert reader.calculate_root_hash() == checkpoint.root_hash
    for position in range(0, 600, 13):
        entry = reader.get_entry(position)
        assert json.loads(entry)["position"] == position
        reader.get_inclusion_proof(position, 600).check(leaf_hash(entry), checkpoint.root_hash)


async def test_a_mirror_refuses_a_history_rewritten_with_the_real_key(database, tmp_path):
    copy = tmp_path / "copy"
    async with running_node(database, tmp_path / "node", projector=False) as node:
        ledger = await node.api.new_ledger("docs")
        await ledger.apply(created("ann", "/true"))
        first = json.loads((await run_command(*mirror_arguments(ledger, copy), "--json")).out)
        assert (first["size"], first["added"], first["vkey"]) == (2, 2, (await ledger.get())["vkey"])
    held = (copy / "checkpoint").read_bytes()

    await tamper(database.admin, "DELETE FROM log.entries WHERE ledger = 'docs' AND position = 1")
    await tamper(database.admin, "DELETE FROM log.checkpoints WHERE ledger = 'docs' AND size = 2")
    shutil.rmtree(tmp_path / "node/heads")
    async with running_node(database, tmp_path / "node", projector=False) as node:
        ledger = node.api.ledger("docs")
        await ledger.apply(created("ann", "/false"), created("ann", "/more"))
        refused = await run_command(*mirror_arguments(ledger, copy), "--follow")
        forged = await ledger.get("log/checkpoint")

    assert refused.status == 1
    assert "a history of 3 entries that does not extend the 2 held here" in refused.out
    assert (copy / "checkpoint").read_bytes() == held
    assert [path.read_bytes() for path in copy.glob("evidence/*/checkpoint")] == [forged]


async def test_verify_names_the_first_bad_position_and_exits_with_1(copy):
    bundle = copy / "tile/entries/001.p/44"
    bundle.write_bytes(bundle.read_bytes().replace(b"entry 270", b"entry 027"))
    result = await run_command("verify", copy, "--vkey", VKEY, "--json")
    assert result.status == 1
    assert json.loads(result.out) == {
        "ok": False,
        "problem": "tile/entries/001.p/44: the entry at position 270 is not the one signed",
        "position": 270,
    }


@pytest.mark.parametrize(
    ("entries", "status"),
    [(numbered(257), 0), (numbered(301), 1), ([b"other", *numbered(257)[1:]], 1)],
    ids=range(3),
)
async def test_since_passes_only_a_log_that_extends_the_saved_checkpoint(copy, tmp_path, entries, status):
    (tmp_path / "saved").write_bytes(MemoryLog(SIGNER, entries).note)
    result = await run_command("verify", copy, "--vkey", VKEY, "--since", tmp_path / "saved")
    assert result.status == status
    assert (f"do not extend the {len(entries)} " if status else "It extends the checkpoint") in result.out


async def test_verify_can_insist_on_a_witness(copy, tmp_path):
    witness, note = FakeWitness("witness.example"), (copy / "checkpoint").read_text()
    arguments = "verify", copy, "--vkey", VKEY, "--cosigned-by", witness.vkey
    assert (await run_command(*arguments)).status == 1
    cosigned = note + witness.cosign(note.partition("\n\n")[0] + "\n", 1_700_000_000)
    for path, flags in ((tmp_path / "saved", ("--since", tmp_path / "saved")), (copy / "checkpoint", ())):
        path.write_text(cosigned)
        result = await run_command(*arguments, *flags)
        assert "Cosigned by witness.example at 2023-11-14T22:13:20+00:00." in result.out


@pytest.mark.parametrize(
    ("name", "vkey", "cause"), [("absent", VKEY, "there is no"), ("copy", "key", "vkey: expected")]
)
async def test_a_mistake_in_the_command_is_not_reported_as_damage(copy, name, vkey, cause):
    result = await run_command("verify", copy.with_name(name), "--vkey", vkey)
    assert (result.status, result.out) == (2, "")
    assert cause in result.err


async def test_a_saved_answer_is_verified_offline(api, tmp_path):
    ledger, saved = await api.new_ledger(), tmp_path / "answer.json"
    arguments = "verify", saved, "--vkey", (await ledger.get())["vkey"], "--json"
    answer = await ledger.ok("POST", "events", [created("ann", "/a"), updated("bob", "/a")], receipt=True)
    saved.write_text(json.dumps(answer))
    entries = json.loads((await run_command(*arguments)).out)["entries"]
    assert [(entry["position"], entry["outcome"]) for entry in entries] == [(1, "applied"), (2, "refused")]
    saved.write_text(json.dumps(answer).replace('"refused"', '"applied"'))
    assert (await run_command(*arguments)).status == 1
