import json
from pathlib import Path

import pytest

from ledger.service.integrity import background_verifier
from ledger.service.lifecycle import in_background
from ledger.store.migrate import migrate
from tests.support.api import created, updated
from tests.support.nodes import running_node
from tests.support.postgres import execute, tamper
from tests.support.processes import eventually

AT = "WHERE ledger = 'files' AND position"


@pytest.fixture
async def files(node, monkeypatch):
    for pause in (
        "TAIL_PAUSE_SECONDS",
        "ROUND_PAUSE_SECONDS",
        "GUARD_PAUSE_SECONDS",
        "_MAX_PAUSE_SECONDS",
    ):
        monkeypatch.setattr(background_verifier, pause, 0.02)
    files = await node.api.new_ledger("files")
    await files.apply(created("ann", "doc"), updated("ann", "doc"))
    return files


async def integrity(api, key):
    return (await api.get("/v1/integrity"))["ledgers"][0][key]


async def verified(api, name="files"):
    reply = await api.call("GET", "/v1/verify", ledger=name)
    *progress, last = map(json.loads, reply.body.splitlines())
    assert {key for line in progress for key in line} == {"progress"}
    return last["result"]


async def test_new_entries_are_verified_without_waiting_for_a_round(node, files, monkeypatch):
    monkeypatch.setattr(background_verifier, "ROUND_PAUSE_SECONDS", 3600)
    assert [await integrity(files, key) for key in ("size", "verified_size", "verified_at")] == [3, 0, None]
    async with in_background(node.service.background_verifier.run()):
        round_at = await eventually(lambda: integrity(files, "round_completed_at"))
        await files.apply(updated("ann", "doc"))
        await eventually(
            lambda: (
                node.service.background_verifier.integrity(node.service.live_ledger("files")).verified_size
                == 4
            )
        )
        assert await integrity(files, "round_completed_at") == round_at


async def test_a_later_round_finds_an_edit_and_halts_only_that_ledger(node, files):
    other = await node.api.new_ledger("other")
    async with in_background(node.service.background_verifier.run()):
        await eventually(lambda: integrity(files, "round_completed_at"))
        await tamper(node.database.admin, f"UPDATE log.entries SET entry = entry || ' ' {AT} = 1")
        reason = await eventually(lambda: integrity(files, "halted"))

    assert reason.endswith("the entry at position 1 does not match its hash")
    for reply in (
        await files.call("GET", "/readyz"),
        await files.call("POST", "events", updated("ann", "doc")),
    ):
        assert reply.status == 503
        assert "position 1 does not match its hash" in reply.detail
    assert await other.apply(created("ann", "doc")) == 1


async def test_a_forged_tail_halts_a_ledger_that_nobody_writes_to(node, files):
    await execute(node.database.admin, "INSERT INTO log.entries VALUES (3, 'files', null, '', 'forged')")
    async with in_background(node.service.background_verifier.run()):
        assert "position 3" in await eventually(lambda: integrity(files, "halted"))


async def test_a_ledger_goes_on_once_its_forged_tail_is_removed_as_the_manual_says(database, tmp_path):
    async with running_node(database, tmp_path) as node:
        files = await node.api.new_ledger("files")
        await execute(database.admin, "INSERT INTO log.entries VALUES (1, 'files', null, '', 'forged')")
        assert (await files.call("POST", "events", created("ann", "doc"))).status == 503

    manual = (Path(__file__).parents[2] / "docs/reference/security.md").read_text()
    sql = manual.partition("```sql")[2].partition("```")[0]
    await execute(database.admin, sql.replace("'docs'", "'files'").replace("1004", "1"))
    await migrate(database.admin, mend=True)

    async with running_node(database, tmp_path) as node:
        assert await node.api.ledger("files").apply(created("ann", "doc")) == 1
        assert (await verified(node.api))["faults"] == []


async def test_a_lifted_guard_is_reported_and_halts_nothing(node, files, caplog):
    await execute(node.database.admin, "ALTER EVENT TRIGGER log_guard_start DISABLE")
    async with in_background(node.service.background_verifier.run()):
        (broken,) = await eventually(lambda: node.service.background_verifier.guards.broken)
    assert broken in caplog.text
    assert (await files.get("/v1/integrity"))["broken_guards"] == [broken]
    assert (await verified(files))["faults"] == [{"subject": "guards", "detail": broken}]
    assert await files.apply(updated("ann", "doc")) == 3


async def test_verifying_on_request_halts_a_damaged_ledger_and_still_answers(node, files):
    assert (await verified(files))["faults"] == []
    await tamper(
        node.database.admin,
        f"DELETE FROM log.entries {AT} > 0; DELETE FROM log.checkpoints WHERE ledger = 'files' AND size > 1",
    )
    for _ in range(2):
        (fault,) = (await verified(files))["faults"]
        assert (fault["subject"], fault["position"]) == ("log", 1)
        assert (await files.call("GET", "/readyz")).status == 503


async def test_verifying_needs_an_audit_token_that_reaches_the_ledger_and_has_no_user(api):
    files = await api.new_ledger()
    auditor = await api.with_new_token("audit", ledger=files.name)
    assert (await verified(auditor, files.name))["faults"] == []
    assert [each["ledger"] for each in (await auditor.get("/v1/integrity"))["ledgers"]] == [files.name]

    for asker, name, status in [
        (auditor, "system", 403),
        (await api.with_new_token("check"), files.name, 403),
        (await api.with_new_token("audit", user="user:ann"), files.name, 403),
        (api, "absent", 404),
        (api, "../heads", 422),
    ]:
        assert (await asker.call("GET", "/v1/verify", ledger=name)).status == status
