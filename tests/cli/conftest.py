"""`command` runs a command on a thread of the test's process."""

import asyncio
import io
import os
import sys

import pytest

from ledger.cli import main
from tests.support.processes import Result


@pytest.fixture
def data_dir(api, tmp_path):
    """What the shared node would leave in its data directory, were it run by `serve`."""
    (tmp_path / "url").write_text(f"{api.url}\n")
    (tmp_path / "admin.token").write_text(f"{api.token}\n")
    return tmp_path


@pytest.fixture
def command(data_dir, monkeypatch, capsys):
    for name in [name for name in os.environ if name.startswith("ACL_LEDGER_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("ACL_LEDGER_DATA_DIR", str(data_dir))

    def until_exit():
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code

    async def run(*arguments, given=b""):
        monkeypatch.setattr(sys, "argv", ["acl-ledger", *map(str, arguments)])
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(given)))
        return Result(await asyncio.to_thread(until_exit), *capsys.readouterr())

    return run
