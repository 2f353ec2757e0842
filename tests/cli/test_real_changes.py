"""History, OCSF and `submit` tell what an event did, which is not always what it asked for."""

import json

import pytest

from tests.support.api import created, granted, revoked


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
