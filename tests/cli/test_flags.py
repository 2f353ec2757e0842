"""No flag is dropped, and no variable steers an answer, without a word on standard error."""

import pytest

from tests.support.api import created, granted


@pytest.fixture(scope="module")
async def docs(api):
    ledger = await api.new_ledger()
    await ledger.apply(created("ann", "doc"), granted("ann", "doc", "bob", "read"))
    return ledger.name


@pytest.mark.parametrize("flags", [("--at", 2, "--at", 1), ("--at=2", "--at", 1)])
async def test_a_repeated_flag_is_remarked_on(command, docs, flags):
    result = await command("who", docs, "read", "doc", *flags)
    assert result.out == "user:ann\n"
    assert result.err == "--at takes one value and is given 2 times. Only the last counts.\n"


async def test_a_value_that_looks_like_a_flag_and_a_flag_that_takes_several_are_no_repeats(command, docs):
    assert "times" not in (await command("what", docs, "bob", "--kind", "--kind")).err
    issued = await command("token", "issue", "t", "--scope", "check", "--scope", "audit")
    assert "times" not in issued.err


async def test_a_variable_says_that_it_is_in_force_unless_a_flag_overrides_it(command, docs, monkeypatch):
    monkeypatch.setenv("ACL_LEDGER_AT", "1")
    monkeypatch.setenv("ACL_LEDGER_EXPLAIN", "false")
    denied = await command("check", docs, "bob", "read", "doc")
    assert (denied.out, denied.err) == ("denied\n", "ACL_LEDGER_AT is in force, as --at 1\n")
    assert (await command("check", docs, "bob", "read", "doc", "--at", 2)).err == ""


async def test_a_switch_and_a_subcommands_variable_are_remarked_on_but_no_secret(
    command, docs, api, monkeypatch
):
    monkeypatch.setenv("ACL_LEDGER_TOKEN", api.token)
    monkeypatch.setenv("ACL_LEDGER_PRUNE", "1")
    monkeypatch.setenv("ACL_LEDGER_USER", "bob")
    imported = await command("import", docs, "missing.csv", "--dry-run")
    assert imported.err.startswith("ACL_LEDGER_PRUNE is in force, as --prune\n")
    issued = await command("token", "issue", "t", "--scope", "check")
    assert issued.err.startswith("ACL_LEDGER_USER is in force, as --user bob\n")
    assert api.token not in imported.err + issued.err


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("check bob read doc --kind file", "--kind is ignored"),
        ("who read doc --kind file", "--kind is ignored"),
        ("spans bob read doc --kind file", "--kind is ignored"),
        ("report --section public --principal bob", "--principal is ignored"),
        ("report --section unmanaged --action read", "--action is ignored"),
        ("report --section holdings --since 2024-01-01T00:00:00Z", "--since is ignored"),
        ("report --principal bob", "--principal narrows only holdings"),
        ("export --json --format csv -o {}/out", "--json is ignored"),
        ("who create doc --kind file", ""),
        ("report --section holdings --principal bob --action read", ""),
    ],
)
async def test_a_flag_that_has_no_effect_is_remarked_on(command, docs, tmp_path, words, expected):
    name, *rest = words.format(tmp_path).split()
    stderr = (await command(name, docs, *rest)).err
    assert stderr.startswith(expected)
    assert stderr.count("\n") == bool(expected)
