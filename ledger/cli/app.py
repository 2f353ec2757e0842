"""What the commands share: the application, the common flags, and the event loop."""

import asyncio
import os
from collections.abc import Callable, Coroutine
from enum import StrEnum, auto
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from ledger.service.datadir import DataDir

EXIT_NO = 1  # Denied, or verification failed.
EXIT_ERROR = 2

DEFAULT_HOST = "127.0.0.1"
DEFAULT_PORT = 8470

_T = TypeVar("_T")


class HelpSection(StrEnum):
    """The groups of commands, in the order of `--help`. A command names its own as `rich_help_panel`."""

    START = auto()
    LEDGERS = auto()
    EVENTS = auto()
    QUESTIONS = auto()
    AUDIT = auto()
    INTEGRITY = auto()
    PROJECTIONS = auto()
    MAINTENANCE = auto()


app = typer.Typer(
    help="An append-only, verifiable audit ledger for permissions.",
    epilog="Every flag has a variable: --data-dir is ACL_LEDGER_DATA_DIR. "
    "Exit status: 0 success or allowed, 1 denied or verification failed, 2 any other error.",
    no_args_is_help=True,
    context_settings={"help_option_names": ["-h", "--help"]},
    rich_markup_mode=None,
)

DataDirFlag = Annotated[
    Path | None,
    typer.Option(
        "--data-dir", help="Where the service keeps its keys and data. [default: ~/.local/share/acl-ledger]"
    ),
]
DatabaseFlag = Annotated[
    str | None,
    typer.Option("--database", metavar="URL", help="An external PostgreSQL, in place of the embedded one."),
]
JsonFlag = Annotated[bool, typer.Option("--json", help="Print JSON, for scripts.")]


def data_dir_or_default(given: Path | None) -> DataDir:
    data_home = Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local/share")
    return DataDir((given or data_home / "acl-ledger").absolute())


def is_on_command_line(context: typer.Context, parameter: str) -> bool:
    """Tell a flag that was typed from one that came from its variable, or was not given."""
    source = context.get_parameter_source(parameter)
    return source is not None and source.name == "COMMANDLINE"


def run(work: Coroutine[Any, Any, _T]) -> _T:
    """Run a coroutine to its end, on uvloop if that is installed."""
    with asyncio.Runner(loop_factory=_loop_factory()) as runner:
        return runner.run(work)


def _loop_factory() -> Callable[[], asyncio.AbstractEventLoop] | None:
    try:
        import uvloop
    except ImportError:
        return None
    return uvloop.new_event_loop


def _print_version(asked: bool) -> None:
    if asked:
        print(f"acl-ledger {version('acl-ledger')}")
        raise typer.Exit


@app.callback()
def _top(
    _: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    pass
