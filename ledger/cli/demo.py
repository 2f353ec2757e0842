"""`demo`: the service on a scratch directory, with a year of history and things to try."""

import shlex
import socket
import sys
import tempfile
from datetime import UTC, date, datetime
from pathlib import Path
from typing import Annotated

import typer

from ledger.cli.app import DEFAULT_HOST, DEFAULT_PORT, app, run
from ledger.daemon.logs import start_logging
from ledger.daemon.settings import Logs, Settings
from ledger.daemon.signals import forever, until_signalled
from ledger.demo import data


@app.command()
def demo(
    host: Annotated[str, typer.Option(help="The address to listen on.")] = DEFAULT_HOST,
    port: Annotated[
        int | None, typer.Option(min=0, max=65535, help=f"[default: {DEFAULT_PORT}, or else a free one]")
    ] = None,
) -> None:
    """Run the service with an example, until Ctrl-C. Nothing is kept."""
    logs = Logs("text", "warning")
    start_logging(logs, "demo")
    with tempfile.TemporaryDirectory(prefix="acl-demo-") as scratch:
        port = _usual_port(host) if port is None else port
        run(until_signalled(_serve(Settings(data_dir=scratch, host=host, port=port, logs=logs))))


async def _serve(settings: Settings) -> None:
    from ledger.client import AsyncClient
    from ledger.console import sign_in_link
    from ledger.daemon.wiring import running_node

    async with running_node(settings) as node:
        today, token = datetime.now(UTC).date(), node.service.data_dir.admin_token.read_text().strip()
        async with AsyncClient(node.url, token) as client:
            await client.create_ledger(data.LEDGER, rules=data.RULES, mode=data.MODE)
            results = await client.ledger(data.LEDGER).submit_batch(data.story(today))
            reader = await client.issue_token("demo console", ["audit"])
        print(f"acl-ledger is listening on {node.url}\n")
        print(f"The ledger `{data.LEDGER}` holds {len(results)} events: a year at an invented company.")
        print(f"Open it in a browser:\n\n  {sign_in_link(node.url, node.service.signer, reader.token)}\n")
        print("Or try these in another terminal:\n")
        for question, arguments in _things_to_try(today).items():
            print(f"  # {question}")
            print(f"  {shlex.join([*_program(), *arguments.split(), '--data-dir', settings.data_dir])}\n")
        print("Ctrl-C stops the demo and removes its data.", flush=True)
        await forever()


def _things_to_try(today: date) -> dict[str, str]:
    name, leak = data.LEDGER, data.day(today, 26, data.WED)
    return {
        "Kit's contract ended months ago. Can Kit still read the deploy keys, and why?": (
            f"check {name} kit read /engineering/deploy-keys --explain"
        ),
        f"Who could read the payroll on {leak}?": f"who {name} read /finance/payroll --at {leak}",
        "Who let Ben see it, and for how long?": f"spans {name} ben read /finance/payroll",
        "What was done without the right to do it?": f"history {name} --outcome flagged",
        "Whose access changed in the last four months?": f"diff {name} read --from {data.day(today, 35)}",
        "Has anyone tampered with the log?": f"verify --ledger {name}",
    }


def _program() -> list[str]:
    """This command by its full path, since another terminal may not have it on PATH."""
    script = Path(sys.argv[0]).absolute()
    return [sys.executable, "-m", "ledger"] if script.suffix == ".py" else [str(script)]


def _usual_port(host: str) -> int:
    try:
        with socket.create_server((host, DEFAULT_PORT)):
            return DEFAULT_PORT
    except OSError:
        return 0
