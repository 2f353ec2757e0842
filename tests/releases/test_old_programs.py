"""The last release's client, commands and nodes work with today's service."""

import json
import secrets
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.releases.release import TODAY
from tests.releases.samples import RULE_SETS, as_given_before, events_for
from tests.support.api import created, granted, revoked

pytestmark = pytest.mark.slow


async def test_the_old_client_reads_every_answer(old_release, api):
    name, events = f"t-{secrets.token_hex(6)}", events_for("standard")
    report = await old_release.script("client_calls", api.url, api.token, name, json.dumps(events))
    assert Path(report["source"]).is_relative_to(old_release.source)
    # The script uses the first two without recording them, and calls the others on a `Ledger`.
    assert report["uncalled"] == ["Client.close", "Client.ledger", "Client.pages", "Client.request"]
    assert report["errors"] == ["NotFound", "Invalid", "Conflict", "Forbidden", "Unauthenticated"]
    assert (report["refusal"]["outcome"], report["refusal"]["reason"]) == ("refused", "not_found")

    results, start = report["results"], len(events) + 1
    empty = {method for method, result in results.items() if not result}
    assert empty == {"Client.revoke_token", "Ledger.witnesses"}
    assert results["Ledger.checks"] == [True, False]
    assert {"user:ann", "user:bob"} <= set(results["Ledger.who"])
    assert results["Ledger.open_to"] == "everyone"
    assert [item["position"] for item in results["Ledger.events"]] == list(range(start + 5))
    assert [item["position"] for item in results["Ledger.stream"]] == [start + 1, start + 2]
    assert [(span["from"], span["to"]) for span in results["Ledger.spans"]] == [(start + 1, None)]
    assert results["Ledger.preview"]["diff"]["lost"] == [{"user": "user:bob", "resource": "plan"}]
    assert results["Client.verify"][-1]["result"]["faults"] == []


async def test_the_old_verify_and_replay_read_a_mirror_of_ours(old_release, api, tmp_path):
    mirrors, verifications, replays = [], [], []
    for rules in RULE_SETS:
        ledger = await api.new_ledger(rules=rules, mode="record")
        await ledger.submit(*events_for(rules))
        mirror = [tmp_path / rules, "--vkey", (await ledger.get())["vkey"]]
        mirrors.append(["mirror", ledger.name, *mirror])
        verifications.append(["verify", *mirror])
        replays += [["replay", *mirror, "--json"], ["replay", *mirror, "--json", "--at", 50]]

    env = {"ACL_LEDGER_URL": api.url, "ACL_LEDGER_TOKEN": api.token}
    ours = await TODAY.run_each([*mirrors, *replays], env=env)
    theirs = await old_release.run_each([*verifications, *replays])
    assert [result for result in (*ours, *theirs) if result.status] == []
    for new, old in zip(ours[len(mirrors) :], theirs[len(verifications) :], strict=True):
        state = json.loads(old.out)
        assert state["resources"]
        assert as_given_before(json.loads(new.out), state) == state


async def test_an_old_node_runs_beside_a_new_one(old_release, databases, tmp_path):
    """The old one starts first, as in an upgrade: it would refuse to start on a newer schema."""
    url = await databases.empty()
    database = SimpleNamespace(service=url, projector=url)
    old_dir, new_dir = tmp_path / "old", tmp_path / "new"
    async with old_release.served(old_dir, "--no-projector", database=database) as old:
        at_old = await old.api.new_ledger()
        await at_old.apply(created("ann", "plan"))
        new_dir.mkdir()
        for secret in ("signing.key", "admin.token"):
            (new_dir / secret).hardlink_to(old_dir / secret)

        async with TODAY.served(new_dir, database=database) as new:
            at_new = new.api.ledger(at_old.name)
            await at_new.apply(granted("ann", "plan", "bob", "read"))
            assert await at_old.allows("bob", "read", "plan")
            await at_old.apply(revoked("ann", "plan", "bob"))
            assert not await at_new.allows("bob", "read", "plan")

            # The new node's projector writes nothing that the old one would overlook.
            position = await at_new.apply(created("ann", "note"))
            await at_new.apply(granted("ann", "plan", "bob", "read"))
            assert (await at_old.get("acl", resource="note", at=position))["version"] == position
            listed = await at_old.get("events", resource="note")
            assert [each["position"] for each in listed["events"]] == [position]
