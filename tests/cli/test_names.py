import json

import pytest

from tests.support.api import created, granted
from tests.support.names import set_names


@pytest.fixture
async def name(api):
    ledger = await api.new_ledger()
    await ledger.apply(created("u1", "r1", name="Study"), granted("u1", "r1", "u2", "read"))
    await set_names(ledger, "user:u2", "=Bo\u202eRay", "bo@example.com")
    return ledger.name


async def test_a_command_takes_a_name_and_says_what_for(command, name):
    result = await command("check", name, "bo@example.com", "read", "/Study")
    assert (result.status, result.out) == (0, "allowed\n")
    assert "'bo@example.com' is taken as 'user:u2'" in result.err
    assert "'/Study' is taken as 'r1'" in result.err
    await command("names", "set", name, "u3", "Other", "--alias", "bo@example.com")
    result = await command("history", name, "--actor", "bo@example.com")
    assert (result.status, result.out) == (2, "")
    assert all(word in result.err for word in ("ambiguous", "user:u2", "user:u3"))


async def test_names_go_beside_ids_as_text_and_a_piped_list_keeps_its_shape(command, name, tmp_path):
    shown = "=Bo\\u202eRay"
    assert (await command("who", name, "read", "r1")).out == "user:u1\nuser:u2\n"
    assert (await command("who", name, "read", "r1", "--names")).out == f"user:u1\nuser:u2  {shown}\n"
    assert f"gave user:u2 ({shown}) read" in (await command("history", name)).out
    assert (await command("acl", name, "r1")).out.splitlines()[-1].split() == ["user:u2", "read", shown]
    await command("export", name, "who", "--resource", "Study", "-o", tmp_path / "who.csv")
    header, _, row = (tmp_path / "who.csv").read_text().splitlines()
    assert header == "resource,action,user,open_to,position,user_display_name"
    assert row.endswith(",'=Bo\u202eRay")


async def test_an_erased_name_comes_back_from_no_backup(command, name, tmp_path):
    await command("names", "set", name, "u1", "Ann")
    await command("names", "backup", name, file := tmp_path / "backup")
    assert file.stat().st_mode & 0o777 == 0o600
    assert "Erased the names of user:u2" in (await command("erase", name, "bo@example.com")).out
    result = await command("names", "restore", name, file)
    assert (result.status, "of 1 principal, and left out 1" in result.out) == (0, True)
    assert "--after-erasure" in (await command("names", "set", name, "u2", "Bo")).err
    listed = json.loads((await command("names", "list", name, "--json")).out)
    assert listed["names"] == [{"principal": "user:u1", "name": "Ann"}]
