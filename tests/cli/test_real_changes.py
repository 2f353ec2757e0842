"""History, OCSF and `submit` tell what an event did, which is not always what it asked for."""

import json

import pytest

from tests.support.api import added, created, deleted, event, granted, revoked
from tests.support.feeds import day, settled

pytestmark = pytest.mark.slow


@pytest.fixture
def last_exported(command, tmp_path):
    async def export(ledger):
        await command("export", ledger.name, "--format", "ocsf", "-o", tmp_path / "out")
        event = json.loads((tmp_path / "out").read_text().splitlines()[-1])
        return event["activity_name"], event.get("privileges")

    return export


@pytest.mark.parametrize(
    ("rules", "row", "change", "expected"),
    [
        ("standard", {"deny": ["read"]}, revoked("ann", "r", "bob"), ("Assign Privileges", ["read"])),
        (
            "standard",
            {"allow": ["write"]},
            revoked("ann", "r", "bob", rights=["write", "manage"]),
            ("Revoke Privileges", ["write"]),
        ),
        (
            "standard",
            {"allow": ["read"]},
            granted("ann", "r", "bob", "read", deny=["write"]),
            ("Revoke Privileges", ["write"]),
        ),
        ("irods", {"allow": ["own"]}, granted("ann", "r", "bob", "read"), ("Revoke Privileges", ["own"])),
        ("irods", {"allow": ["read"]}, granted("ann", "r", "bob", "own"), ("Assign Privileges", ["own"])),
    ],
)
async def test_ocsf_tells_a_gain_from_a_loss_by_the_row(api, last_exported, rules, row, change, expected):
    ledger = await api.new_ledger(rules=rules)
    await ledger.apply(created("system", "r", owner="ann"), granted("ann", "r", "bob") | row, change)
    assert await last_exported(ledger) == expected


@pytest.mark.parametrize(
    ("change", "ending"),
    [
        (revoked("ann", "r", "Bob"), "asked to take all rights on r from user:Bob; nothing changed"),
        (revoked("ann", "r", "Bob", recursive=True), "from user:Bob; nothing changed"),
        (
            revoked("ann", "r", "bob", rights=["read"]),
            "asked to take read on r from user:bob; nothing changed",
        ),
        (deleted("system", "user:Bob"), "asked to delete user:Bob; nothing changed"),
        (event("member.removed", "system", group="group:g", member="bob"), "from group:g; nothing changed"),
        (deleted("system", "user:idle"), "system deleted user:idle"),
        (
            revoked("ann", "r", "bob", rights=["write", "manage"]),
            "took write on r from user:bob; before: write",
        ),
    ],
)
async def test_an_entry_that_changed_nothing_is_told_as_that(api, command, last_exported, change, ending):
    ledger = await api.new_ledger(rules="irods" if change.get("recursive") else "standard")
    await ledger.apply(
        created("system", "r", owner="ann"),
        created("ann", "below", parent="r"),
        granted("ann", "r", "bob", "write"),
        revoked("ann", "r", "idle"),
        change,
    )
    assert (await command("history", ledger.name)).out.endswith(f"{ending}\n")
    assert ((await last_exported(ledger))[0] == "No Change") == ending.endswith("nothing changed")


async def test_a_revoke_that_overtook_its_grant_is_not_said_to_have_changed_nothing(api):
    ledger = await api.new_ledger(mode="record")
    await ledger.apply(
        created("ann", "r", occurred_at=day(1)), revoked("ann", "r", "bob", occurred_at=day(3))
    )
    assert (await ledger.get("events/2"))["changed"] is False
    await ledger.apply(granted("ann", "r", "bob", "read", occurred_at=day(2)))
    await settled(ledger)
    assert "changed" not in await ledger.get("events/2")


async def test_lifting_a_denial_is_told_as_that(api, command):
    ledger = await api.new_ledger()
    await ledger.apply(
        created("ann", "r"),
        added("system", "group:lab", "bob"),
        granted("ann", "r", "bob", deny=["read"]),
        granted("ann", "r", "group:lab", "read"),
        revoked("ann", "r", "bob"),
    )
    assert (
        "user:ann lifted the denial of read on r for user:bob" in (await command("history", ledger.name)).out
    )
    assert "which lifted a denial" in (await command("spans", ledger.name, "bob", "read", "r")).out


async def test_submit_import_and_create_show_warnings(api, command):
    ledger = await api.new_ledger()
    sent = json.dumps(created("ann", "r", occurred_at="2999-01-01T00:00:00Z"))
    submitted = await command("submit", ledger.name, sent)
    assert submitted.status == 0
    assert submitted.err.startswith(
        "warning: position 1: occurred_at 2999-01-01T00:00:00+00:00 lay in the future"
    )
    imported = await command("import", ledger.name, "-", given=sent.replace('"r"', '"s"').encode())
    assert "line 1: future time: occurred_at 2999" in imported.err
    rights = '{"read": [], "write": [], "manage": [], "share": []}'
    made = await command("create", f"{ledger.name}-2", "--rights", rights)
    assert made.err.startswith("warning: 'share' is also the name of an action")
