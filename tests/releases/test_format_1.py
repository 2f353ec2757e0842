"""What format 1 stored, and what was answered from it. The files in format-1/ must never change."""

import hashlib
import json
from pathlib import Path

import pytest

from ledger.model.entries import Effect, decode_entry
from ledger.model.events import LOGGED_TYPES, type_of
from ledger.proofs.merkle import Frontier, leaf_hash
from ledger.proofs.note import Signer
from ledger.rules import RULE_SETS
from ledger.service.datadir import write_secret_once
from ledger.store import log
from ledger.store.schema import SQL_DIRECTORY
from tests.support.api import added
from tests.support.nodes import running_node
from tests.support.postgres import connected

STORED = Path(__file__).with_name("format-1")
LEDGERS = sorted(path.stem for path in STORED.glob("*.checkpoint"))
KEY = Signer("example.com/format-1", bytes(range(32)))
TOKEN = f"acl_{'0' * 16}_{'0' * 64}"


def entries_of(ledger):
    return (STORED / f"{ledger}.entries").read_bytes().splitlines()


@pytest.fixture(scope="module")
async def api(databases, tmp_path_factory):
    database, data_dir = await databases.migrated(), tmp_path_factory.mktemp("format-1")
    async with connected(database.service) as connection:
        for ledger in LEDGERS:
            entries, note = entries_of(ledger), (STORED / f"{ledger}.checkpoint").read_bytes()
            leaves, ids = list(map(leaf_hash, entries)), [json.loads(e)["event"].get("id") for e in entries]
            await log.append(
                connection, ledger, log.Append(0, entries, leaves, ids, Frontier().extend(leaves), note)
            )
    write_secret_once(data_dir / "signing.key", KEY.text())
    write_secret_once(data_dir / "admin.token", TOKEN)
    async with running_node(database, data_dir) as node:
        yield node.api


@pytest.mark.parametrize("name", sorted(set(LEDGERS) - {"system"}))
async def test_a_stored_log_gives_its_answers_and_takes_more(api, name):
    """An answer may have gained fields since."""
    ledger, entries = api.ledger(name), entries_of(name)
    for line in (STORED / f"{name}.answers").read_text().splitlines():
        path, query, expected = json.loads(line)
        answer = await ledger.get(path, **query)
        assert {field: answer[field] for field in expected} == expected, (path, query)
    assert (await ledger.submit(json.loads(entries[-1])["event"]))[0]["position"] == len(entries) - 1
    assert await ledger.apply(added("system", "role:admin", "newcomer")) == len(entries)


def test_the_stored_logs_cover_every_rule_set_event_and_effect():
    """Whoever adds one of these stores a further sample, and widens this test to take it in."""
    entries = [decode_entry(data) for ledger in LEDGERS for data in entries_of(ledger)]
    effects = {
        field
        for ledger in LEDGERS
        for data in entries_of(ledger)
        for field in json.loads(data).get("effect", ())
    }
    assert set(LEDGERS) == {"system", *RULE_SETS}
    assert {type_of(entry.event) for entry in entries} == set(LOGGED_TYPES)
    assert effects == set(Effect.__struct_fields__)


def test_no_released_migration_has_been_edited():
    released = dict(line.split()[::-1] for line in (STORED / "migrations.sha256").read_text().splitlines())
    assert {
        name: hashlib.sha256((SQL_DIRECTORY / name).read_bytes()).hexdigest() for name in released
    } == released
