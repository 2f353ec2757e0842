"""`demo`: the service on a scratch directory, with a year of history and things to try."""

import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from ledger.cli.app import DEFAULT_HOST, DEFAULT_PORT, HelpSection, app, run
from ledger.daemon.logs import start_logging
from ledger.daemon.settings import LogSettings
from ledger.daemon.signals import forever, until_signalled


@app.command(rich_help_panel=HelpSection.START)
def demo(
    host: Annotated[str, typer.Option(help="The address to listen on.")] = DEFAULT_HOST,
    port: Annotated[
        int | None, typer.Option(min=0, max=65535, help=f"[default: {DEFAULT_PORT}, or else a free one]")
    ] = None,
) -> None:
    """Run the service with an example, until Ctrl-C. Nothing is kept."""
    logs = LogSettings("text", "warning")
    start_logging(logs, "demo")
    run(until_signalled(_serve(host, port, logs)))


async def _serve(host: str, port: int | None, logs: LogSettings) -> None:
    from ledger.demo.node import port_if_free, running_demo

    if port is None:
        port = port_if_free(host, DEFAULT_PORT)
    async with running_demo(host, port, logs) as running:
        print(f"acl-ledger is listening on {running.url}\n")
        print(f"The ledger `{running.ledger}` holds {running.events} events: a year at an invented company.")
        print(f"Open it in a browser:\n\n  {running.console_link}\n")
        print("Or try these in another terminal:\n")
        for question, arguments in running.examples.items():
            print(f"  # {question}")
            print(f"  {shlex.join([*_program(), *arguments.split(), '--data-dir', running.data_dir])}\n")
        print("Ctrl-C stops the demo and removes its data.", flush=True)
        await forever()


def _program() -> list[str]:
    """Return this command by its full path, since another terminal may not have it on PATH."""
    script = Path(sys.argv[0]).absolute()
    return [sys.executable, "-m", "ledger"] if script.suffix == ".py" else [str(script)]
