"""The commands run on a thread of the test's process. test_demo.py runs them as processes."""

import json
from datetime import UTC, datetime, timedelta

import pytest

from ledger.cli.remote import connect, point
from ledger.model.errors import Invalid, Unauthenticated
from tests.support.api import added, created, granted, revoked, updated
from tests.support.processes import Result


@pytest.fixture
async def docs(api):
    """Bob could read `doc`, through the lab, from noon on 1 February 2024 until noon on 1 March."""
    ledger = await api.new_ledger()
    await ledger.apply(
        created("ann", "doc", "file", occurred_at="2024-01-01T12:00:00Z"),
        added("system", "group:lab", "bob", occurred_at="2024-01-01T12:00:00Z"),
        granted("ann", "doc", "group:lab", "read", occurred_at="2024-02-01T12:00:00Z"),
        revoked("ann", "doc", "group:lab", occurred_at="2024-03-01T12:00:00Z"),
    )
    return ledger


async def test_create_makes_a_ledger_once_and_ledgers_lists_it(api, command):
    rights = '{"read": [], "write": ["read"], "manage": ["write"], "comment": ["read"]}'
    made = await command("create", "by-command", "--mode", "record", "--rights", rights)
    info = await api.ledger("by-command").get()
    assert (made.status, info["mode"], info["rights"]) == (0, "record", json.loads(rights))
    assert made.out.endswith(f"{info['vkey']}\n")
    again = await command("create", "by-command")
    assert again == Result(2, "", "acl-ledger: name: the ledger 'by-command' exists already\n")
    assert info in json.loads((await command("ledgers", "--json")).out)["ledgers"]
    rows = [line.split()[:4] for line in (await command("ledgers")).out.splitlines()]
    assert ["by-command", "standard", "record", "1"] in rows


async def test_check_exits_with_0_if_allowed_1_if_denied_and_2_on_an_error(command, docs):
    assert await command("check", docs.name, "ann", "read", "doc") == Result(0, "allowed\n", "")
    assert await command("check", docs.name, "user:bob", "read", "doc") == Result(1, "denied\n", "")
    denied = await command("check", docs.name, "anonymous", "read", "doc", "--json")
    assert (denied.status, json.loads(denied.out)) == (1, {"allowed": False, "position": 4})
    for arguments, cause in [
        ((docs.name, "ann", "doc", "read"), "action: 'doc' is not one of"),
        ((docs.name, "group:lab", "read", "doc"), "principal: expected user:NAME"),
        (("no-such", "ann", "read", "doc"), "ledger: there is no ledger 'no-such'"),
        ((docs.name, "ann", "read", "doc", "--at", 99), "at: position 99 has not been reached"),
        ((docs.name, "ann", "read", "doc", "--token", "wrong"), "Authorization: the token is unknown"),
    ]:
        failed = await command("check", *arguments)
        assert (failed.status, failed.out) == (2, "")
        assert failed.err.startswith(f"acl-ledger: {cause}")


async def test_explain_gives_each_step_with_its_entry(command, docs):
    lines = (await command("check", docs.name, "bob", "read", "doc", "--at", 3, "--explain")).out.splitlines()
    assert [line.split()[0] for line in lines] == ["allowed", "ENTRY", "2", "3"]
    assert "'user:bob' is a member of 'group:lab'" in lines[2]


async def test_a_date_means_its_end_and_the_command_says_so(command, docs):
    assert await command("who", docs.name, "read", "doc", "--at", "2024-02-01") == Result(
        0, "user:ann\nuser:bob\n", "--at 2024-02-01 means the end of that day, in UTC.\n"
    )
    assert (await command("who", docs.name, "read", "doc", "--at", "2024-03-01")).out == "user:ann\n"


@pytest.mark.parametrize(
    ("text", "start", "meant"),
    [
        ("12", False, 12),
        ("2024-02-01", True, datetime(2024, 2, 1, tzinfo=UTC)),
        ("2024-02-01 09:30", False, datetime(2024, 2, 1, 9, 30, tzinfo=UTC)),
        ("2024-02-01t09:30:00+02:00", False, datetime(2024, 2, 1, 7, 30, tzinfo=UTC)),
    ],
)
def test_a_point_is_a_position_a_date_or_a_time(text, start, meant):
    assert point("--at", text, start=start) == meant


@pytest.mark.parametrize("text", ["", "-1", "01/02/2024", "2024-02-30", "9" * 30, "0001-01-01T00:00+05:00"])
def test_any_other_point_is_invalid(text):
    with pytest.raises(Invalid, match="--at: "):
        point("--at", text)


async def test_who_begins_with_a_line_for_strangers_if_they_are_allowed(command, docs):
    await docs.apply(granted("ann", "doc", "everyone", "read"))
    lines = (await command("who", docs.name, "read", "doc")).out.splitlines()
    assert [line.split()[0] for line in lines] == ["everyone", "user:ann", "user:bob"]
    printed = json.loads((await command("who", docs.name, "read", "doc", "--json")).out)
    assert printed == await docs.get("who", action="read", resource="doc")


async def test_what_lists_every_page(command, docs):
    ids = [f"{number:04}" for number in range(1001)]
    await docs.apply(*(created("cy", id) for id in ids))
    assert (await command("what", docs.name, "cy")).out.split() == ids
    printed = json.loads((await command("what", docs.name, "cy", "share", "--json")).out)
    assert printed == {"resources": ids, "next": None, "position": 1005}
    assert await command("what", docs.name, "cy", "--kind", "file") == Result(0, "", "Nothing.\n")


async def test_acl_shows_the_resource_and_its_rows(command, docs):
    assert (await command("acl", docs.name, "doc", "--at", 3)).out == (
        "resource  doc\nkind      file\nowner     user:ann\ninherit   yes\nstatus    draft\nversion   3\n\n"
        "PRINCIPAL  ALLOW  DENY\ngroup:lab  read\n"
    )


async def test_a_name_cannot_reorder_the_terminals_text(command, docs):
    await docs.apply(created("ann", "a\u202eb"))
    for arguments in (("what", docs.name, "ann"), ("acl", docs.name, "a\u202eb")):
        assert r"a\u202eb" in (await command(*arguments)).out


async def test_submit_takes_a_file_its_input_or_the_text_itself(command, docs, tmp_path):
    event = json.dumps(updated("ann", "doc"), indent=2)
    (tmp_path / "saved.json").write_text(f"[{event}]", encoding="utf-16")
    outputs = [
        await command("submit", docs.name, event, "--json"),
        await command("submit", docs.name, tmp_path / "saved.json", "--json"),
        await command("submit", docs.name, "-", "--json", given=f"{event}\r\n{event}\r\n".encode()),
    ]
    results = [{"position": position, "outcome": "applied"} for position in (5, 6, 7, 8)]
    assert [(each.status, json.loads(each.out)) for each in outputs] == [
        (0, results[0]),
        (0, {"results": results[1:2]}),
        (0, {"results": results[2:]}),
    ]


async def test_submit_exits_with_1_if_an_event_is_refused(command, docs):
    events, vkey = [updated("ann", "doc"), updated("bob", "doc")], (await docs.get())["vkey"]
    done = await command("submit", docs.name, "--atomic", "--vkey", vkey, given=json.dumps(events).encode())
    assert done.status == 1
    assert [line.split()[:5] for line in done.out.splitlines()[1:]] == [
        ["5", "refused", "resource.updated", "doc", "aborted:"],
        ["6", "refused", "resource.updated", "doc", "forbidden:"],
    ]


@pytest.mark.parametrize(
    ("second_line", "cause"),
    [
        (b'{"type": "resource.updated", "actor": "user:ann"}', "line 2: resource: is missing"),
        (b'{"type": "resource.updated", "actor": "ann", "resource": "doc"}', "line 2: actor: expected user:"),
        (b'{"type": ', "line 2: is not valid JSON"),
        (b"7", "line 2: body: expected object"),
    ],
)
async def test_submit_names_the_bad_line_and_logs_nothing(command, docs, second_line, cause):
    given = json.dumps(updated("ann", "doc")).encode() + b"\n" + second_line
    failed = await command("submit", docs.name, given=given)
    assert (failed.status, await docs.size()) == (2, 5)
    assert cause in failed.err


async def test_a_token_is_issued_listed_and_revoked(command, docs):
    limits = "--scope", "check,submit", "--ledger", docs.name, "--user", "ann", "--expires-at", "90d"
    token = (await command("token", "issue", docs.name, *limits)).out.removesuffix("\n")
    check = "check", docs.name, "ann", "read", "doc", "--token", token
    assert (await command(*check)).status == 0

    (row,) = [line.split() for line in (await command("token", "list")).out.splitlines() if docs.name in line]
    assert row[1:5] == [docs.name, "check,submit", docs.name, "user:ann"]
    assert timedelta(days=89) < datetime.fromisoformat(row[5]) - datetime.now(UTC) <= timedelta(days=90)

    assert await command("token", "revoke", token) == Result(0, f"Revoked {row[0]}.\n", "")
    assert (await command(*check)).status == 2


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--scope", "root"), "--scope: 'root' is not one of"),
        (("--scope", "check", "--expires-at", "2020-01-01T00:00Z"), "has passed"),
        (("--scope", "check", "--user", ""), "user: is empty"),
        (("--scope", "check", "--ledger", ""), "ledger: '' is not"),
    ],
)
async def test_a_token_with_a_bad_limit_is_not_issued(command, flags, cause):
    failed = await command("token", "issue", "never", *flags)
    assert (failed.status, failed.out) == (2, "")
    assert cause in failed.err


@pytest.mark.parametrize("host", ["ledger.example", "localhost.example", "127.0.0.1.example", "192.0.2.1"])
def test_the_local_admin_token_is_for_this_machine_alone(data_dir, host):
    with pytest.raises(Unauthenticated, match="is not sent to another machine"):
        connect(f"https://{host}", None, data_dir)  # This only makes a client, and opens no connection.


async def test_a_missing_admin_token_says_what_to_do(api, command, tmp_path):
    failed = await command("ledgers", "--url", api.url, "--data-dir", tmp_path / "none")
    assert failed.status == 2
    assert "admin.token cannot be read" in failed.err
