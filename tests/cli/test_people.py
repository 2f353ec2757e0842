"""`members`, `groups` and `hand-over`."""

import json
from dataclasses import astuple

from ledger.cli import hand_over
from tests.support.api import added, created, deleted, granted


async def test_members_and_groups_are_listed(api, client, command):
    ledger = await api.new_ledger()
    await ledger.apply(added("system", "group:eng", "bob"), added("system", "group:all", "group:eng"))
    _, out, _ = astuple(await command("members", ledger.name, "all", "--effective"))
    assert out.splitlines()[-1].split() == ["user:bob", "group:eng", "1"]
    _, out, _ = astuple(await command("groups", ledger.name, "bob", "--effective", "--at", 1, "--json"))
    assert [each["group"] for each in json.loads(out)["memberships"]] == ["group:eng"]
    remote = client.ledger(ledger.name)
    assert [each.member async for each in remote.members("group:all")] == ["group:eng"]
    assert [each.group async for each in remote.groups("user:bob")] == ["group:eng"]


async def test_a_temporary_membership_is_listed_with_its_deadline(api, command):
    soon, later = "2090-01-01T00:00:00Z", "2091-01-01T00:00:00Z"
    ledger = await api.new_ledger()
    await ledger.apply(
        added("system", "group:eng", "bob", expires_at=soon),
        added("system", "group:all", "group:eng", expires_at=later),
        added("system", "group:all", "cy"),
    )
    lines = (await command("members", ledger.name, "all", "--effective")).out.splitlines()
    assert [line.split()[-1] for line in lines] == ["UNTIL", later, soon, "3"]
    groups = await ledger.get("groups", member="user:bob", effective=True, at=2)
    assert [each["expires_at"] for each in groups["memberships"]] == [later, soon]

    linked = await api.new_ledger(rules="arvados")
    await linked.apply(
        created("system", "group:lab", "group"),
        granted("system", "group:lab", "bob", "can_read", expires_at=later),
    )
    [membership] = (await linked.get("groups", member="user:bob"))["memberships"]
    assert membership["expires_at"] == later


async def test_a_hand_over_can_be_tried_and_taken_up_again(api, command, monkeypatch):
    monkeypatch.setattr(hand_over, "BATCH_EVENTS", 2)
    ledger = await api.new_ledger()
    last = await ledger.apply(
        *(created("ann", f"r{n}") for n in range(4)), created("ann", "group:g", "group")
    )
    arguments = "hand-over", ledger.name, "ann", "bob"
    status, _, err = astuple(await command(*arguments, "--dry-run"))
    assert (status, await ledger.size()) == (0, last + 1)
    assert "Would hand over 5 of 5" in err
    assert "'user:bob' is new" in err
    status, out, _ = astuple(await command(*arguments, "--actor", "cy", "--json"))
    assert (status, [each["outcome"] for each in json.loads(out)]) == (1, ["refused"] * 5)

    for count in (5, 0):
        status, _, err = astuple(await command(*arguments))
        assert status == 0
        assert f"Handed over {count} of {count}" in err
    assert len(await ledger.pages("owned", "owned", owner="user:bob", limit=2)) == 5
    await ledger.apply(deleted("system", "user:ann"))
    status, _, err = astuple(await command(*arguments))
    assert status == 2
    assert "there is no 'user:ann'" in err
