"""Late events that the last release stored are put right once it has stopped, and not before."""

import json
from types import SimpleNamespace

import pytest

from tests.releases.release import TODAY
from tests.support.api import created, deleted, granted, revoked, updated
from tests.support.feeds import day, settled

BOB = {"principal": "user:bob", "action": "read", "resource": "doc"}


@pytest.mark.slow
async def test_a_correction_waits_for_the_old_node_and_its_client_reads_it(old_release, databases, tmp_path):
    url = await databases.empty()
    database = SimpleNamespace(service=url, projector=url)
    old_dir, new_dir = tmp_path / "old", tmp_path / "new"
    async with old_release.served(old_dir, "--no-projector", database=database) as old:
        at_old = await old.api.new_ledger("late", mode="record")
        await at_old.apply(
            created("ann", "doc", occurred_at=day(0)),
            revoked("ann", "doc", "bob", occurred_at=day(20)),
            granted("ann", "doc", "bob", "read", occurred_at=day(10)),
        )
        new_dir.mkdir()
        for secret in ("signing.key", "admin.token"):
            (new_dir / secret).hardlink_to(old_dir / secret)

        async with TODAY.served(new_dir, database=database) as new:
            at_new = new.api.ledger("late")
            await new.line_with("the earlier release is still connected")
            assert not await at_new.allows("bob", "read", "doc", at=day(25))
            assert (await at_new.call("POST", "events", deleted("system", "user:ann"))).status == 503
            await at_new.apply(updated("ann", "doc", occurred_at=day(15)))
            assert await at_old.apply(updated("ann", "doc", occurred_at=day(30))) == 5
            assert await at_new.get("check", **BOB) == {"allowed": True, "position": 5, "pending": True}
            assert (await old.api.call("GET", "/readyz")).status == 200

            await old.stop()
            await settled(at_new)
            assert await at_new.get("check", **BOB) == {"allowed": False, "position": 6}
            env = {"ACL_LEDGER_URL": new.url, "ACL_LEDGER_TOKEN": new.token}
            commands = [
                ["history", "late", "--json"],
                ["history", "late"],
                ["export", "late", "-o", tmp_path / "export.csv"],
            ]
            document, table, export = await old_release.run_each(commands, env=env)
    assert [result for result in (document, table, export) if result.status] == []
    assert [item["type"] for item in json.loads(document.out)["events"]][5:] == [
        "resource.updated",
        "ledger.restated",
    ]
    assert "ledger.restated" in table.out
