import json
import shutil

import pytest

from ledger.proofs.checkpoint import sign_checkpoint
from ledger.proofs.mirror_writer import update_mirror
from tests.support.api import created, granted
from tests.support.evidence import forged, key_of, records
from tests.support.feeds import day
from tests.support.logs import MemoryLog, numbered
from tests.support.names import set_names
from tests.support.rotating import mirror, rotate


@pytest.fixture
async def ledger(api, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ledger = await api.new_ledger(mode="record")
    await ledger.apply(
        created("ann", "r1", name="Plans", occurred_at=day(0)),
        granted("ann", "r1", "bob", "read", occurred_at=day(2)),
    )
    return ledger


@pytest.fixture
async def vkey(ledger):
    return (await key_of(ledger)).vkey


@pytest.fixture
async def file(ledger, tmp_path):
    path = tmp_path / "who.zip"
    path.write_bytes(await ledger.get("evidence", subject="who", action="read", resource="r1"))
    return path


async def test_verify_says_what_is_proved_and_what_takes_a_mirror(command, ledger, vkey, tmp_path):
    made = await command("evidence", ledger.name, "who", "read", "r1")
    name = f"{ledger.name}-who-2.zip"
    assert made.out.startswith(f"Wrote {name}.\n  Who could read r1\n  2 known users.\n")
    assert vkey in made.out
    alone = await command("verify", name, "--vkey", vkey)
    assert (alone.status, alone.err) == (0, "")
    assert "Proved: the entries that it cites (2) are in the signed log of 3." in alone.out
    assert "On the signer's word: that the answer follows from the log, that nothing is missing" in alone.out
    await mirror(ledger, tmp_path / "copy", vkey)
    both = json.loads((await command("verify", name, "--vkey", vkey, "--mirror", "copy", "--json")).out)
    assert (both["ok"], both["proved"], both["recomputed"]) == (True, [1, 2], True)
    again = await command("evidence", ledger.name, "who", "read", "r1")
    assert (again.status, "File exists" in again.err) == (2, True)


async def test_the_question_takes_names_and_dates(command, ledger, tmp_path):
    await set_names(ledger, "user:bob", "Bo Ray")
    check = "check", "Bo Ray", "read", "Plans", "--at", "2025-01-02"
    made = json.loads((await command("evidence", ledger.name, *check, "--json")).out)
    assert (made["title"], made["summary"]) == ("Could user:bob read r1?", ["No."])
    await command(
        "evidence", ledger.name, "diff", "read", "2025-01-03", "--principal", "bob", "-o", "diff.zip"
    )
    assert [each["change"] for each in records((tmp_path / "diff.zip").read_bytes())] == ["gained"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("who read", "expected who ACTION RESOURCE"),
        ("whom", "'whom' is not one of"),
        ("who read r1 --action write", "--action: contradicts 'read'"),
        ("who read r1 --under r1", "under: does not go with who"),
    ],
)
async def test_a_mistaken_question_writes_no_file(command, ledger, tmp_path, words, cause):
    result = await command("evidence", ledger.name, *words.split())
    assert (result.status, cause in result.err, list(tmp_path.glob("*.zip"))) == (2, True, [])


async def test_damage_at_either_end_or_between_exits_with_1(command, file, vkey):
    data = file.read_bytes()
    for damaged in (b"x" + data[1:], data[:-1], data + b"\n", data[:900] + data[901:], data[1:-1], b""):
        file.write_bytes(damaged)
        result = await command("verify", file, "--vkey", vkey)
        assert (result.status, result.out[:8]) == (1, "FAILED: ")


async def test_a_mirror_catches_a_key_holder(command, shared_node, ledger, file, vkey, tmp_path):
    file.write_bytes(await forged(shared_node, ledger, file.read_bytes(), lambda lines: lines[:1]))
    await mirror(ledger, tmp_path / "copy", vkey)
    assert (await command("verify", file, "--vkey", vkey)).status == 0
    result = await command("verify", file, "--vkey", vkey, "--mirror", "copy")
    assert (result.status, "leaves out 1 of its rows" in result.out) == (1, True)


@pytest.mark.parametrize(
    ("size", "status", "cause"), [(2, 2, "run `mirror` again"), (5, 1, "another history")]
)
async def test_the_mirror_has_to_hold_the_files_log(
    command, shared_node, ledger, file, tmp_path, size, status, cause
):
    signer = shared_node.service.keyring.signer_of(ledger.name)
    update_mirror(tmp_path / "copy", signer.verifier, MemoryLog(signer, numbered(size)).file)
    result = await command("verify", file, "--vkey", signer.verifier.vkey, "--mirror", "copy")
    assert (result.status, cause in result.out + result.err) == (status, True)


async def test_a_saved_checkpoint_is_held_against_the_mirror(
    command, shared_node, ledger, file, vkey, tmp_path
):
    await mirror(ledger, tmp_path / "copy", vkey)
    shutil.copy("copy/checkpoint", "saved")
    arguments = "verify", file, "--vkey", vkey, "--since", "saved"
    assert "since: needs --mirror" in (await command(*arguments)).err
    assert "It extends the checkpoint" in (await command(*arguments, "--mirror", "copy")).out
    signer = shared_node.service.keyring.signer_of(ledger.name)
    (tmp_path / "saved").write_bytes(sign_checkpoint(signer, 2, bytes(32)))
    assert (await command(*arguments, "--mirror", "copy")).status == 1


async def test_with_a_mirror_a_later_key_opens_earlier_evidence(command, node, tmp_path):
    ledger, file = await node.api.new_ledger(), tmp_path / "old.zip"
    file.write_bytes(await ledger.get("evidence", subject="public"))
    await rotate(node)
    vkey = (await key_of(ledger)).vkey
    await mirror(ledger, tmp_path / "copy", vkey)
    assert (await command("verify", file, "--vkey", vkey)).status == 1
    result = await command("verify", file, "--vkey", vkey, "--mirror", tmp_path / "copy")
    assert (result.status, "the key that signed it has been retired since" in result.out) == (0, True)


async def test_verify_says_that_offline_it_asks_no_service(command, file, vkey, api):
    result = await command("verify", file, "--vkey", vkey, "--url", api.url)
    assert (result.status, result.err) == (0, "--url is ignored: it is for a live ledger, with --ledger.\n")


async def test_evidence_of_leavers_points_to_the_command_that_takes_their_list(command, ledger):
    result = await command("evidence", ledger.name, "leavers")
    assert (result.status, "acl-ledger leavers --evidence" in result.err) == (2, True)
