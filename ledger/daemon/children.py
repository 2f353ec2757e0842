"""Processes that are started again when they die, and that never outlive their parent.

A child reads its configuration, which holds passwords, as one line of its standard input. It stops when that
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

from ledger.daemon.settings import LogSettings, Settings

logger = logging.getLogger(__name__)

STOP_SECONDS = 30
FIRST_BACKOFF_SECONDS = 0.25
MAX_BACKOFF_SECONDS = 30.0
_POLL_SECONDS = 0.05


class ProjectorConfig(Struct, frozen=True, tag=True):
    """What a projector's process is told."""

    database: str
    vkey: str
    states: str
    logs: LogSettings


class WorkerConfig(Struct, frozen=True, tag=True):
    """What a worker's process is told.

    `settings` name the port and the database that the first worker has come to use.
    """

    settings: Settings
    node: str
    number: int
    metrics_files: list[int]
    projector_fault: str | None = None  # Why the node's own projector cannot work.


async def supervise(
    name: str, config: ProjectorConfig | WorkerConfig, descriptors: Collection[int] = ()
) -> None:
    """Keep a child running until cancelled, and then wait for it to finish."""
    backoff = FIRST_BACKOFF_SECONDS
    while True:
        started = time.monotonic()
        try:
            ending = f"ended with status {await _run(name, config, descriptors)}"
        except OSError as error:
            ending = f"cannot be started: {error}"
        if time.monotonic() - started > MAX_BACKOFF_SECONDS:
            backoff = FIRST_BACKOFF_SECONDS
        logger.error("%s %s; starting it again in %g s", name, ending, backoff)
        await asyncio.sleep(backoff)
        backoff = min(2 * backoff, MAX_BACKOFF_SECONDS)


async def _run(name: str, config: ProjectorConfig | WorkerConfig, descriptors: Collection[int]) -> int:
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
            child.stdin.write(msgspec.json.encode(config) + b"\n")
            return await _exit_status(child)
    finally:
        with suppress(TimeoutError):
            await asyncio.wait_for(_exit_status(child), STOP_SECONDS)
        child.kill()
        child.wait()


async def _exit_status(child: subprocess.Popen[bytes]) -> int:
    while (status := child.poll()) is None:
        await asyncio.sleep(_POLL_SECONDS)
    return status
