"""What each format stored, and what was answered from it. The files in format-N/ must never change."""

import hashlib
import json
from contextlib import AsyncExitStack
from pathlib import Path
from typing import get_args

import pytest

from ledger.model.corrections import Fact
from ledger.model.entries import Effect, decode_entry
from ledger.model.events import LOGGED_TYPES, type_of
from ledger.model.senders import id_key
from ledger.proofs.checkpoint import open_checkpoint
from ledger.proofs.keys import ledger_key
from ledger.proofs.merkle import Frontier, leaf_hash, root_of
from ledger.proofs.note import Signer
from ledger.rules import RULE_SETS
from ledger.service.datadir import write_secret_once
from ledger.store import log
from ledger.store.schema import SQL_DIRECTORY
from tests.support.api import added
from tests.support.feeds import settled
from tests.support.nodes import running_node
from tests.support.postgres import connected

FORMATS = sorted(Path(__file__).parent.glob("format-*"))
LOGS = [path.with_suffix("") for folder in FORMATS for path in sorted(folder.glob("*.checkpoint"))]
TOKEN = f"acl_{'0' * 16}_{'0' * 64}"


def entries_of(stored):
    return stored.with_suffix(".entries").read_bytes().splitlines()


def first_key(folder):
    return Signer(f"example.com/{folder.name}", bytes(range(32)))


@pytest.fixture(scope="module")
async def apis(databases, tmp_path_factory):
    """A node for each format's folder. Logs that lie in one belong to one installation."""
    async with AsyncExitStack() as stack:
        found = {}
        for folder in FORMATS:
            database, data_dir = await databases.migrated(), tmp_path_factory.mktemp(folder.name)
            async with connected(database.service) as connection:
                for stored in (each for each in LOGS if each.parent == folder):
                    entries, note = entries_of(stored), stored.with_suffix(".checkpoint").read_bytes()
                    leaves = list(map(leaf_hash, entries))
                    ids = [id_key(decode_entry(data)) for data in entries]
                    new = log.Append(0, entries, leaves, ids, Frontier().extend(leaves), note)
                    await log.append(connection, stored.name, new)
            rotated = folder / "signing.key"
            key = rotated.read_text() if rotated.exists() else first_key(folder).text()
            write_secret_once(data_dir / "signing.key", key)
            write_secret_once(data_dir / "admin.token", TOKEN)
            found[folder] = (await stack.enter_async_context(running_node(database, data_dir))).api
        yield found


@pytest.mark.parametrize(
    "stored",
    [each for each in LOGS if each.name != "system"],
    ids=lambda path: f"{path.parent.name}/{path.name}",
)
async def test_a_stored_log_gives_its_answers_and_takes_more(apis, stored):
    """An answer may have gained fields since.

    Format 1 took late entries in order of arrival. In such a ledger, its answers are had by their positions.
    """
    ledger, entries = apis[stored.parent].ledger(stored.name), entries_of(stored)
    await settled(ledger)
    size = await ledger.size()
    is_disordered = (await ledger.get())["mode"] == "record" and any(decode_entry(e).late for e in entries)
    for line in stored.with_suffix(".answers").read_text().splitlines():
        path, query, expected = json.loads(line)
        if is_disordered and "known_at" not in query:
            query["at"] = expected["position"]
        answer = await ledger.get(path, **query)
        assert {field: answer[field] for field in expected} == expected, (path, query)
    assert (await ledger.submit(json.loads(entries[-1])["event"]))[0]["position"] == len(entries) - 1
    assert await ledger.apply(added("system", "role:admin", "newcomer")) == size


def test_the_first_vkey_verifies_every_stored_log():
    for stored in LOGS:
        key = ledger_key(first_key(stored.parent).verifier, stored.name)
        head = open_checkpoint(stored.with_suffix(".checkpoint").read_bytes(), key)
        assert head.root == root_of(map(leaf_hash, entries_of(stored)))


def test_the_stored_logs_cover_every_rule_set_event_and_effect():
    """Whoever adds one of these stores a further sample."""
    entries = [data for stored in LOGS for data in entries_of(stored)]
    effects = [json.loads(data).get("effect", {}) for data in entries]
    assert {stored.name for stored in LOGS} >= set(RULE_SETS)
    assert {type_of(decode_entry(data).event) for data in entries} == set(LOGGED_TYPES)
    assert {field for effect in effects for field in effect} == set(Effect.__struct_fields__)
    facts = {fact["fact"] for effect in effects for fact in effect.get("facts", ())}
    assert facts == {cls.__struct_config__.tag for cls in get_args(Fact)}


def test_no_released_migration_has_been_edited():
    lines = [line for path in FORMATS for line in (path / "migrations.sha256").read_text().splitlines()]
    released = dict(line.split()[::-1] for line in lines)
    assert {
        name: hashlib.sha256((SQL_DIRECTORY / name).read_bytes()).hexdigest() for name in released
    } == released
