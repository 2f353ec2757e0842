"""Processes that are started again when they die, and that never outlive their parent.

A child reads its orders, which hold passwords, as one line of its standard input. It stops when that
input ends, and the kernel ends it however the parent dies.
"""

import asyncio
import logging
import os
import subprocess
import sys
import time
from collections.abc import Collection
from contextlib import suppress

import msgspec
from msgspec import Struct

from ledger.daemon.settings import Logs, Settings

logger = logging.getLogger(__name__)

STOP_SECONDS = 30
FIRST_REST_SECONDS, LONGEST_REST_SECONDS = 0.25, 30.0
_POLL_SECONDS = 0.05


class Project(Struct, frozen=True, tag=True):
    database: str
    vkey: str
    snapshots: str
    logs: Logs


class Work(Struct, frozen=True, tag=True):
    """`settings` name the port and the database that the first worker has come to use."""

    settings: Settings
    node: str
    number: int
    boards: list[int]


async def supervise(name: str, orders: Project | Work, descriptors: Collection[int] = ()) -> None:
    """Keep a child running until cancelled, and then wait for it to finish."""
    rest = FIRST_REST_SECONDS
    while True:
        started = time.monotonic()
        try:
            ending = f"ended with status {await _run(name, orders, descriptors)}"
        except OSError as error:
            ending = f"cannot be started: {error}"
        if time.monotonic() - started > LONGEST_REST_SECONDS:
            rest = FIRST_REST_SECONDS
        logger.error("%s %s; starting it again in %g s", name, ending, rest)
        await asyncio.sleep(rest)
        rest = min(2 * rest, LONGEST_REST_SECONDS)


async def _run(name: str, orders: Project | Work, descriptors: Collection[int]) -> int:
    child = subprocess.Popen(
        [sys.executable, "-P", "-m", "ledger.daemon", name],
        stdin=subprocess.PIPE,
        bufsize=0,
        env={key: value for key, value in os.environ.items() if not key.startswith("ACL_LEDGER_")},
        pass_fds=descriptors,
        start_new_session=True,  # Ctrl-C reaches only the parent, which stops all in order.
    )
    assert child.stdin is not None
    try:
        with child.stdin:
            child.stdin.write(msgspec.json.encode(orders) + b"\n")
            return await _ended(child)
    finally:
        with suppress(TimeoutError):
            await asyncio.wait_for(_ended(child), STOP_SECONDS)
        child.kill()
        child.wait()


async def _ended(child: subprocess.Popen[bytes]) -> int:
    while (status := child.poll()) is None:
        await asyncio.sleep(_POLL_SECONDS)
    return status
