"""The `acl-ledger` command, one file per subject."""

import importlib
import pkgutil
import signal
import sys
import traceback

import typer
from typer.core import TyperGroup, TyperOption

from ledger.cli.app import EXIT_ERROR, HelpSection, app
from ledger.cli.flags import RemarkingCommand, long_name
from ledger.cli.lookup import LookingUpCommand
from ledger.cli.terminal import printable, write_utf8
from ledger.model.errors import LedgerError


def main() -> None:
    """Run the command line, and turn an error into a message and an exit status."""
    write_utf8()
    try:
        command()(prog_name="acl-ledger")
    except (LedgerError, OSError) as error:
        print(f"acl-ledger: {printable(str(error), keep_lines=True)}", file=sys.stderr)
        sys.exit(EXIT_ERROR)
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
    except Exception:  # Python's own status would be 1, which a script reads as "denied".
        traceback.print_exc()
        sys.exit(EXIT_ERROR)


def command() -> TyperGroup:
    """Build the top command from every module of this package, with a variable for each flag."""
    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")
    _remark_on_flags(app)
    top = typer.main.get_command(app)
    assert isinstance(top, TyperGroup)
    top.commands = dict(sorted(top.commands.items(), key=lambda item: _help_order(*item)))
    _add_variables(top)
    return top


def _remark_on_flags(group: typer.Typer) -> None:
    for subcommand in group.registered_commands:
        if subcommand.rich_help_panel in (HelpSection.QUESTIONS, HelpSection.AUDIT):
            subcommand.cls = LookingUpCommand
        elif subcommand.cls is not LookingUpCommand:
            subcommand.cls = RemarkingCommand
    for subgroup in group.registered_groups:
        if subgroup.typer_instance is not None:
            _remark_on_flags(subgroup.typer_instance)


def _help_order(name: str, subcommand: object) -> tuple[int, str]:
    """Sort by section and then by name. A command that names no section comes last."""
    ranks = {section.value: rank for rank, section in enumerate(HelpSection)}
    return ranks.get(getattr(subcommand, "rich_help_panel", ""), len(ranks)), name


def _add_variables(group: TyperGroup) -> None:
    """Give each flag its ACL_LEDGER_* variable."""
    for subcommand in group.commands.values():
        if isinstance(subcommand, TyperGroup):
            _add_variables(subcommand)
        for flag in subcommand.params:
            if isinstance(flag, TyperOption):
                name = long_name(flag).lstrip("-")
                flag.envvar = "ACL_LEDGER_" + name.replace("-", "_").upper()
                flag.show_envvar = False
