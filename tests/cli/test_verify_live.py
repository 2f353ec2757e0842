import json

import pytest

from ledger.proofs.checkpoint import sign_checkpoint
from tests.support.api import created, granted, revoked
from tests.support.postgres import tamper
from tests.support.processes import run_command

pytestmark = pytest.mark.slow


@pytest.fixture
async def files(node):
    files = await node.api.new_ledger("files")
    await files.apply(created("ann", "doc"), granted("ann", "doc", "bob", "read"))
    await files.apply(revoked("ann", "doc", "bob"))
    return files


@pytest.fixture(params=["service", "database"])
async def verify(request, node, files, tmp_path):
    """The command as an auditor runs it, with no access to the node's data directory."""
    ways = {
        "service": ["--url", files.url, "--token", (await files.with_new_token("audit")).token],
        "database": ["--database", node.database.service, "--vkey", (await files.get())["vkey"]],
    }

    async def run(*flags):
        target = ["--data-dir", tmp_path / "nothing", *ways[request.param]]
        result = await run_command("verify", "--ledger", "files", "--json", *target, *flags)
        assert result.out, result.err
        return result.status, json.loads(result.out)

    return run


async def test_a_ledger_passes_until_a_superuser_deletes_a_revoke(node, files, verify, tmp_path):
    (saved := tmp_path / "checkpoint").write_bytes(await files.get("log/checkpoint"))
    await files.apply(created("ann", "later"))
    status, answer = await verify("--since", saved)
    assert (status, answer["ok"], answer["size"]) == (0, True, 5)
    assert {"compared", "not_compared"} <= answer.keys()

    await tamper(node.database.admin, "DELETE FROM log.entries WHERE ledger = 'files' AND position = 3")
    problem = "ledger files: the entry at position 3 is missing"
    assert await verify() == (1, {"ok": False, "problem": problem, "position": 3})


async def test_a_checkpoint_of_another_history_fails(node, verify, tmp_path):
    (saved := tmp_path / "checkpoint").write_bytes(
        sign_checkpoint(node.service.signer_of("files"), 2, bytes(32))
    )
    status, answer = await verify("--since", saved)
    assert status == 1
    assert "checkpoint" in answer["problem"]


async def test_a_service_whose_system_ledger_is_damaged_fails_it(node, files):
    await tamper(node.database.admin, "DELETE FROM log.checkpoints WHERE ledger = 'system' AND size > 1")
    result = await run_command("verify", "--ledger", "files", "--url", files.url, "--token", files.token)
    assert result.status == 1
    assert result.out.startswith("FAILED: ledger system: ")


async def test_the_data_directory_gives_the_key_and_the_last_head(node, files):
    await tamper(
        node.database.admin,
        "DELETE FROM log.entries WHERE ledger = 'files' AND position = 3;"
        "DELETE FROM log.checkpoints WHERE ledger = 'files' AND size = 4",
    )
    target = ["--database", node.database.service, "--data-dir", node.service.data_dir.path]
    result = await run_command("verify", "--ledger", "files", *target)
    assert result.status == 1
    assert "the entry at position 3 is missing" in result.out


async def test_a_mirror_names_an_entry_that_was_changed_together_with_its_hash(node, files, verify, tmp_path):
    await run_command("mirror", "files", tmp_path / "mirror", "--url", files.url, "--token", files.token)
    forged = "entry || ' '"
    await tamper(
        node.database.admin,
        f"UPDATE log.entries SET entry = {forged}, leaf_hash = sha256('\\x00'::bytea || {forged}) "
        "WHERE ledger = 'files' AND position = 2",
    )
    status, answer = await verify("--mirror", tmp_path / "mirror")
    assert (status, answer["position"]) == (1, 2)
    assert answer["problem"].endswith(
        "1 to 2 is not the one signed; by the mirror, it is the entry at position 2"
    )
