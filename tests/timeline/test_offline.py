"""A log's entries alone give the answers that a node gives."""

import asyncio
import json
import random
from datetime import timedelta
from functools import partial

import msgspec
import pytest

from ledger.model.entries import decode_entry
from ledger.proofs.mirror_writer import update_mirror
from ledger.rules import RULE_SETS, answers, rules_of
from ledger.service.integrity.rejudge import rejudge
from ledger.service.restating import corrector
from ledger.timeline.offline import what_happened
from tests.support.api import created, granted, revoked
from tests.support.feeds import DELIVERIES, START, delivered, settled, timed_history
from tests.support.logs import SIGNER, MemoryLog
from tests.support.memory import MemoryLedger
from tests.support.processes import run_command

LENGTH = 48


@pytest.mark.parametrize("rules", RULE_SETS)
async def test_a_time_has_the_nodes_answer_and_no_entry_is_rejudged(shared_node, api, rules, monkeypatch):
    for name in ("GATHER_SECONDS", "REST_SECONDS", "LULL_SECONDS", "CLOSE_SECONDS"):
        monkeypatch.setattr(corrector, name, 0.002)
    chance, history = random.Random(rules), timed_history(rules, 0, LENGTH)
    arrived = delivered(history.events, DELIVERIES[(RULE_SETS.index(rules) + 1) % 4], 0)
    ledger = await api.new_ledger(rules=rules, mode="record")
    for start in range(0, LENGTH, 12):
        await ledger.submit(*msgspec.to_builtins(arrived[start : start + 12]))
        await settled(ledger)
    live = shared_node.service.live_ledger(ledger.name)
    log = [
        data
        for _, data in sorted((await live.read_entries(shared_node.service.db, range(live.size))).items())
    ]
    assert list(rejudge(map(decode_entry, log))) == []

    for _ in range(12):
        when, known_at = START + timedelta(chance.randrange(-1, LENGTH)), chance.randrange(9, len(log))
        found = what_happened(log[: known_at + 1].copy, when)
        resource = chance.choice(sorted(node.id for node in found.state.nodes()))
        rows_of = partial(rules_of(found.state.origin).acl, found.state)
        acl = answers.acl(found.state, resource, position=found.position, rows_of=rows_of)
        acl.known_at, acl.restated, acl.version = known_at, found.restated, found.logged.version(resource)
        expected = await ledger.get("acl", resource=resource, at=when.isoformat(), known_at=known_at)
        assert json.loads(msgspec.json.encode(acl)) == expected


async def test_a_mirror_that_ends_before_its_correction_has_the_right_present(tmp_path):
    ledger = MemoryLedger(mode="record")
    ledger.submit(created("ann", "doc", occurred_at="2020-01-01T00:00:00Z"))
    ledger.submit(revoked("ann", "doc", "bob", occurred_at="2020-03-01T00:00:00Z"))
    ledger.submit(granted("ann", "doc", "bob", "read", occurred_at="2020-02-01T00:00:00Z"))
    update_mirror(tmp_path, SIGNER.verifier, MemoryLog(SIGNER, ledger.encoded).file)

    async def check(*flags):
        question = ("check", "bob", "read", "doc", "--json", *flags)
        return json.loads(
            (await run_command("replay", tmp_path, "--vkey", SIGNER.verifier.vkey, *question)).out
        )

    then = ("--at", "2020-02-15")
    assert await asyncio.gather(check(), check(*then), check(*then, "--known-at", 2)) == [
        {"allowed": False, "position": 3, "known_at": 3, "restated": True},
        {"allowed": True, "position": 1, "known_at": 3, "restated": True},
        {"allowed": False, "position": 1, "known_at": 2},
    ]
