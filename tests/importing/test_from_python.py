"""Importing with no terminal."""

import asyncio
import json
import sys

import pytest

from ledger.client import Client, Invalid
from ledger.importing import import_files
from tests.support.importing import write
from tests.support.processes import Process

TABLE = """\
type,actor,resource,kind,principal,allow
resource.created,user:ann,plan,file,,
permission.granted,user:ann,plan,,user:ben,read
"""
PROGRAM = """
import json, sys
from ledger.client import Client
from ledger.importing import import_files

url, token, name, path = sys.argv[1:]
progress = []
with Client(url, token) as client:
    result = import_files(client.ledger(name), path, progress=lambda *step: progress.append(step))
terminal = sorted({"typer", "click", "rich"} & sys.modules.keys())
print(json.dumps({"logged": result.summary.logged, "progress": progress[-1], "terminal": terminal}))
"""


async def imported(ledger, *paths, **options):
    def work():
        with Client(ledger.url, ledger.token) as client:
            return import_files(client.ledger(ledger.name), *paths, **options)

    return await asyncio.to_thread(work)


async def test_a_file_is_imported_without_typer_or_rich(api, tmp_path):
    ledger = await api.new_ledger()
    arguments = ledger.url, ledger.token, ledger.name, write(tmp_path / "events.csv", TABLE)
    async with Process(*arguments, command=(sys.executable, "-c", PROGRAM)) as program:
        output = json.loads(await program.line_with('terminal":'))
    assert output == {"logged": 2, "progress": ["Logging", 2, 2], "terminal": []}
    assert await ledger.allows("ben", "read", "plan")


async def test_a_dry_run_returns_the_events_and_logs_none(api, tmp_path):
    ledger = await api.new_ledger()
    result = await imported(ledger, write(tmp_path / "events", TABLE), format="csv", dry_run=True)
    assert [event.resource for event in result.events] == ["plan", "plan"]
    assert not await ledger.allows("ben", "read", "plan")


@pytest.mark.parametrize(("paths", "format", "field"), [([], None, "paths"), (["events"], "xls", "format")])
async def test_a_bad_argument_is_named(api, paths, format, field):
    with pytest.raises(Invalid) as refused:
        await imported(await api.new_ledger(), *paths, format=format)
    assert refused.value.field == field
