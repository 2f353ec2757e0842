"""`mirror --all` and `checkpoint`."""

import json

import pytest

from ledger.proofs.checkpoint import sign_checkpoint
from ledger.proofs.mirror_writer import update_mirror
from ledger.service.integrity.restore import open_mirrors
from tests.support.api import created
from tests.support.logs import MemoryLog, numbered
from tests.support.processes import Process, run_command


def flags(api):
    return "--url", api.url, "--token", api.token


@pytest.mark.slow
async def test_mirror_all_picks_up_new_ledgers_and_makes_a_set_to_restore(node_without_projector, tmp_path):
    api, folder = node_without_projector.api, tmp_path / "mirrors"
    await api.new_ledger("first")
    async with Process("mirror", "--all", folder, "--follow", *flags(api)) as follower:
        await follower.line_with("holds 1 entries of first")
        await (await api.new_ledger("later")).apply(created("ann", "doc"))
        await follower.line_with("holds 2 entries of later")
        assert await follower.stop() == 0
    with open_mirrors([folder], node_without_projector.service.signer.verifier) as mirrors:
        sizes = {name: mirror.log.checkpoint.size for name, mirror in mirrors.items()}
    assert sizes == {"system": node_without_projector.service.system.size, "first": 1, "later": 2}


async def test_one_forked_ledger_fails_mirror_all_and_holds_up_no_other(node_without_projector, tmp_path):
    api, folder = node_without_projector.api, tmp_path / "mirrors"
    for name in ("forked", "sound"):
        await api.new_ledger(name)
    signer = node_without_projector.service.signer_of("forked")
    update_mirror(folder / "forked", signer.verifier, MemoryLog(signer, numbered(1)).file)
    done = await run_command("mirror", "--all", folder, "--json", *flags(api))
    system, forked, sound = map(json.loads, done.out.splitlines())
    assert (done.status, system["ok"], forked["ok"], sound["ledger"]) == (1, True, False, "sound")
    assert forked["problem"].startswith(f"{folder / 'forked'}: ")


@pytest.mark.slow
async def test_mirror_takes_a_ledger_or_all(api, tmp_path):
    for arguments, cause in ((("acme",), "expected LEDGER DIR"), (("--all", "acme", tmp_path), "only DIR")):
        done = await run_command("mirror", *arguments, *flags(api))
        assert (done.status, cause in done.err) == (2, True)


async def test_a_saved_checkpoint_is_replaced_only_by_one_that_extends_it(shared_node, tmp_path):
    ledger, file = await shared_node.api.new_ledger(), tmp_path / "saved"
    file.write_bytes(await ledger.get("log/checkpoint"))
    await ledger.apply(created("ann", "doc"))
    assert (await run_command("checkpoint", ledger.name, file, *flags(ledger))).status == 0
    assert file.read_bytes() == await ledger.get("log/checkpoint")

    file.write_bytes(other := sign_checkpoint(shared_node.service.signer_of(ledger.name), 1, bytes(32)))
    refused = await run_command("checkpoint", ledger.name, file, *flags(ledger))
    assert (refused.status, "do not extend the 1 of" in refused.out, file.read_bytes()) == (1, True, other)


@pytest.mark.slow
async def test_a_checkpoint_is_printed_as_signed_and_overwrites_no_other_file(api, tmp_path):
    ledger, file = await api.new_ledger(), tmp_path / "notes.txt"
    printed = await run_command("checkpoint", ledger.name, *flags(api), env={"LC_ALL": "C"})
    assert printed.out.encode() == await ledger.get("log/checkpoint")
    file.write_text("my notes\n")
    refused = await run_command("checkpoint", ledger.name, file, *flags(api))
    assert (refused.status, file.read_text()) == (2, "my notes\n")
