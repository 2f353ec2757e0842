"""Fixtures for an application's own tests: one service for the session, and a fresh ledger for each test.

The service is a process of its own and is never imported, so the application may have a package called
`ledger`. docs/reference/client.md describes the fixtures and their variables.
"""

import os
import shutil
import subprocess
import sysconfig
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import pytest

from ledger.client import Client, Ledger

_START_SECONDS = 120
_STOP_SECONDS = 60


@dataclass(frozen=True)
class ServiceForTests:
    """Where the session's service listens, and an admin's token for it."""

    url: str
    token: str = field(repr=False)


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line("markers", "acl_ledger(rules=, mode=, rights=): the settings of `fresh_ledger`")


@pytest.fixture(scope="session")
def acl_ledger_service() -> Iterator[ServiceForTests]:
    """The `url` and an admin's `token` of a service that starts with the first test to need it."""
    # A ledger cannot be removed, so ACL_LEDGER_URL, which may name a real service, is not read.
    if url := os.environ.get("ACL_LEDGER_TEST_URL"):
        token = os.environ.get("ACL_LEDGER_TEST_TOKEN")
        if not token:
            pytest.fail("ACL_LEDGER_TEST_URL needs an admin's token in ACL_LEDGER_TEST_TOKEN", pytrace=False)
        yield ServiceForTests(url, token)
    else:
        with tempfile.TemporaryDirectory(prefix="acl-ledger-") as scratch, _serving(Path(scratch)) as service:
            yield service


@pytest.fixture(scope="session")
def acl_ledger_client(acl_ledger_service: ServiceForTests) -> Iterator[Client]:
    """An admin's client of the session's service."""
    with Client(acl_ledger_service.url, acl_ledger_service.token) as client:
        yield client


@pytest.fixture
def fresh_ledger(acl_ledger_client: Client, request: pytest.FixtureRequest) -> Ledger:
    """An empty ledger for this test alone. `@pytest.mark.acl_ledger(mode="record")` gives its settings."""
    settings = {}
    for marker in reversed(list(request.node.iter_markers("acl_ledger"))):
        if marker.args:
            pytest.fail('the marker acl_ledger takes only keywords, such as mode="record"', pytrace=False)
        settings.update(marker.kwargs)
    name = f"test-{uuid.uuid4().hex}"
    acl_ledger_client.create_ledger(name, **settings)
    return acl_ledger_client.ledger(name)


@contextmanager
def _serving(data_dir: Path) -> Iterator[ServiceForTests]:
    """Run `acl-ledger serve` on a free port, with nothing that could lead it to other data or other code."""
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("ACL_LEDGER_", "PYTHONPATH"))
    }
    command = [_find_command(), "serve", "--data-dir", str(data_dir), "--port", "0", "--log-format", "text"]
    log = data_dir / "serve.log"
    with log.open("wb") as output:
        process = subprocess.Popen(
            command, env=environment, stdin=subprocess.DEVNULL, stdout=output, stderr=output
        )
    try:
        if (url := _wait_for_url(process, data_dir / "url")) is None:
            pytest.fail(f"{command[0]} did not start:\n{log.read_text(errors='replace')}", pytrace=False)
        yield ServiceForTests(url, (data_dir / "admin.token").read_text().strip())
    finally:
        process.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(_STOP_SECONDS)
        process.kill()
        process.wait()


def _find_command() -> str:
    wanted = os.environ.get("ACL_LEDGER_TEST_COMMAND") or "acl-ledger"
    found = shutil.which(wanted, path=sysconfig.get_path("scripts")) or shutil.which(wanted)
    if found is None:
        pytest.fail(
            f"there is no command {wanted}. Install the service, and if it is not on PATH, name it in "
            "ACL_LEDGER_TEST_COMMAND; or name a running one in ACL_LEDGER_TEST_URL and ACL_LEDGER_TEST_TOKEN",
            pytrace=False,
        )
    return found


def _wait_for_url(process: subprocess.Popen[bytes], url_file: Path) -> str | None:
    deadline = time.monotonic() + _START_SECONDS
    while process.poll() is None and time.monotonic() < deadline:
        with suppress(FileNotFoundError):
            if (text := url_file.read_text()).endswith("\n"):
                return text.strip()
        time.sleep(0.02)
    return None
