"""What the commands share: their order in `--help`, and the choice between database and service."""

import pytest
import typer
from typer.testing import CliRunner

from ledger.cli import command
from ledger.cli.app import HelpSection, app
from ledger.cli.database import uses_database
from ledger.service.datadir import DataDir


def listed_in_help(capsys):
    command().main(["--help"], prog_name="acl-ledger", standalone_mode=False)
    section = capsys.readouterr().out.partition("Commands:\n")[2].partition("\n\n")[0]
    return [line.split()[0] for line in section.splitlines()]


def test_a_new_command_is_listed_in_the_section_that_it_names_or_else_last(monkeypatch, capsys):
    before = listed_in_help(capsys)
    assert before[:2] == ["demo", "serve"]
    assert before.index("create") < before.index("check") < before.index("verify")

    monkeypatch.setattr(app, "registered_commands", list(app.registered_commands))
    app.command("a-stray")(lambda: None)
    app.command("try", rich_help_panel=HelpSection.START)(lambda: None)
    assert listed_in_help(capsys) == ["demo", "serve", "try", *before[2:], "a-stray"]


@pytest.mark.parametrize(
    ("flags", "variables", "embedded", "expected"),
    [
        ("", "", True, "database"),
        ("", "", False, "service"),
        ("url", "", True, "service"),
        ("token", "", True, "service"),
        ("", "url", True, "service"),
        ("database", "", False, "database"),
        ("database token", "", False, "database"),
        ("database url", "", False, "database"),
        ("", "database url", False, "database"),
        ("database", "url", False, "database"),
        ("url", "database", False, "service"),
    ],
)
def test_database_or_service_is_chosen_by_what_is_named(tmp_path, flags, variables, embedded, expected):
    data_dir = DataDir(tmp_path)
    if embedded:
        data_dir.postgres.mkdir()
    probe = typer.Typer()

    @probe.command()
    def choose(
        context: typer.Context, database: str | None = None, url: str | None = None, token: str | None = None
    ):
        direct = uses_database(context, data_dir, database=database, url=url, token=token)
        print("database" if direct else "service")

    result = CliRunner().invoke(
        probe,
        [f"--{flag}=given" for flag in flags.split()],
        env={f"PROBE_{name.upper()}": "given" for name in variables.split()},
        auto_envvar_prefix="PROBE",
    )
    assert result.output.strip() == expected
