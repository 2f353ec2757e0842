"""`serve` runs a node, and `project` a projector apart from any node."""

import sys
from typing import Annotated

import typer

from ledger.cli.app import (
    DEFAULT_HOST,
    DEFAULT_PORT,
    DatabaseFlag,
    DataDirFlag,
    app,
    data_dir_or_default,
    run,
)
from ledger.daemon.logs import start_logging
from ledger.daemon.settings import LogFormat, LogLevel, Logs, Settings
from ledger.daemon.signals import forever, until_signalled

LogFormatFlag = Annotated[LogFormat | None, typer.Option(help="[default: text on a terminal, else json]")]
LogLevelFlag = Annotated[LogLevel, typer.Option(help="With debug, every request is logged.")]


@app.command()
def serve(
    data_dir: DataDirFlag = None,
    host: Annotated[str, typer.Option(help="The address to listen on.")] = DEFAULT_HOST,
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes a free port.")] = DEFAULT_PORT,
    database: DatabaseFlag = None,
    projector_database: Annotated[
        str | None, typer.Option(metavar="URL", help="The projector's own login. [default: --database]")
    ] = None,
    no_projector: Annotated[
        bool, typer.Option("--no-projector", help="Leave the projections to another node, or to `project`.")
    ] = False,
    witness: Annotated[
        list[str] | None, typer.Option(metavar="VKEY@URL", help="Have checkpoints cosigned. Repeatable.")
    ] = None,
    log_format: LogFormatFlag = None,
    log_level: LogLevelFlag = "info",
) -> None:
    """Run the service."""
    settings = Settings(
        data_dir=str(data_dir_or_default(data_dir)),
        host=host,
        port=port,
        database=database,
        projector_database=projector_database,
        projector=not no_projector,
        witnesses=tuple(witness or ()),
        logs=_start_logging(log_format, log_level, "serve"),
    )
    run(until_signalled(_serve(settings)))


async def _serve(settings: Settings) -> None:
    from ledger.daemon.serving import serving

    async with serving(settings) as node:
        print(f"acl-ledger is listening on {node.url}", flush=True)
        await forever()


def _start_logging(format: LogFormat | None, level: LogLevel, process: str) -> Logs:
    logs = Logs(format or ("text" if sys.stderr.isatty() else "json"), level)
    start_logging(logs, process)
    return logs
