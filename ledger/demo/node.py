"""A node on a scratch directory, filled with the demo's data."""

import socket
import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from datetime import UTC, datetime

from ledger.client import AsyncClient
from ledger.console import sign_in_link
from ledger.daemon.settings import LogSettings, Settings
from ledger.daemon.wiring import running_node
from ledger.demo import data
from ledger.demo.examples import example_commands
from ledger.demo.review import hold_review


@dataclass(frozen=True)
class RunningDemo:
    url: str
    console_link: str  # It signs in with a token that can audit and review, and change no access.
    data_dir: str
    ledger: str
    events: int  # How many the ledger was given.
    examples: dict[str, str]


@asynccontextmanager
async def running_demo(host: str, port: int, logs: LogSettings) -> AsyncIterator[RunningDemo]:
    """Run a node with a year of history that ends today. Leaving the block removes all of it."""
    with tempfile.TemporaryDirectory(prefix="acl-demo-") as scratch:
        async with running_node(Settings(data_dir=scratch, host=host, port=port, logs=logs)) as node:
            today = datetime.now(UTC).date()
            admin_token = node.service.data_dir.admin_token.read_text().strip()
            async with AsyncClient(node.url, admin_token) as client:
                await client.create_ledger(data.LEDGER, rules=data.RULES, mode=data.MODE, strict=True)
                events = [*data.year_of_events(today), data.late_event(today)]
                results = await client.ledger(data.LEDGER).submit_batch(events)
                await hold_review(client, node.url)
                auditor = await client.issue_token("demo console", ["review"])
            yield RunningDemo(
                url=node.url,
                console_link=sign_in_link(node.url, node.service.signer, auditor.token),
                data_dir=scratch,
                ledger=data.LEDGER,
                events=len(results),
                examples=example_commands(today),
            )


def port_if_free(host: str, port: int) -> int:
    """Return the port if nothing listens on it, or else 0, which takes any free one."""
    try:
        with socket.create_server((host, port)):
            return port
    except OSError:
        return 0
