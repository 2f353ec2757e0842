"""The `acl-ledger` command, one file per subject."""

import importlib
import pkgutil
import signal
import sys
import traceback

import typer
from typer.core import TyperGroup, TyperOption

from ledger.cli.app import EXIT_ERROR, app
from ledger.cli.terminal import printable
from ledger.model.errors import LedgerError

_HELP_ORDER = (
    *("demo", "serve", "create", "ledgers", "token", "submit", "import", "export"),
    *("check", "who", "what", "acl", "history", "spans", "diff", "preview", "report"),
    *("verify", "mirror", "replay", "restore"),
    *("status", "rebuild", "project", "migrate", "database-url", "recover-token"),
)


def main() -> None:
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
    """Every command, with an ACL_LEDGER_* variable for each flag."""
    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")
    top = typer.main.get_group(app)
    top.commands = dict(sorted(top.commands.items(), key=lambda item: _HELP_ORDER.index(item[0])))
    groups = [top]
    for group in groups:
        for each in group.commands.values():
            if isinstance(each, TyperGroup):
                groups.append(each)
            for flag in each.params:
                if isinstance(flag, TyperOption):
                    flag.envvar = (
                        "ACL_LEDGER_" + max(flag.opts, key=len).lstrip("-").replace("-", "_").upper()
                    )
                    flag.show_envvar = False
    return top
