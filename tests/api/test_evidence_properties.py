"""Whatever a node signs, a mirror recomputes to the byte: also with late events, and with deadlines."""

import json
import os
import random

import msgspec
import pytest

from ledger.disk import scratch_state
from ledger.rules import RULE_SETS
from ledger.service.restating import corrector
from ledger.wire.evidence import FORMS
from tests.support.evidence import key_of, members, recomputed
from tests.support.expiring import expiring_history
from tests.support.feeds import DELIVERIES, day, delivered, settled
from tests.support.histories import generate
from tests.support.reviews import Reviewing
from tests.support.rotating import mirror

LENGTH = 60
SEEDS = range(int(os.environ.get("EVIDENCE_SEEDS", "1")))
CASES = [
    pytest.param(rules, mode, marks=[] if (rules, mode) == ("standard", "record") else pytest.mark.slow)
    for rules in RULE_SETS
    for mode in ("record", "enforce")
]


def question(subject, history, chance, last):
    known_at = chance.choice([None, chance.randint(1, last)])

    def point():
        return chance.choice([chance.randint(0, known_at or last), day(chance.randrange(LENGTH))])

    living = [id for id in history.resources if history.ledger.state.node(id)] or history.resources
    values = {
        "principal": chance.choice(history.users),
        "action": chance.choice(["read", chance.choice(history.actions)]),
        "resource": chance.choice([*living, *living, *history.groups]),
        "under": chance.choice(living),
        "from": point(),
        "at": point(),
        "review": 1,
        "since": day(chance.randrange(LENGTH // 2)),
    }
    form = FORMS[subject]
    optional = [name for name in form.optional if name in values and chance.random() < 0.45]
    return {name: values[name] for name in (*form.required, *optional)} | {"known_at": known_at}


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("rules", "mode"), CASES)
async def test_a_mirror_recomputes_every_subject(api, tmp_path, monkeypatch, rules, mode, seed):
    for name in ("GATHER_SECONDS", "REST_SECONDS", "LULL_SECONDS"):
        monkeypatch.setattr(corrector, name, 0.002)
    chance = random.Random(f"{rules} {mode} {seed}")
    if mode == "record":
        history = expiring_history(rules, seed, LENGTH)
        events = delivered(history.events, DELIVERIES[(seed + RULE_SETS.index(rules)) % 4], seed)
    else:
        history = generate(rules, mode, seed, LENGTH)
        events = history.events
    ledger = await api.new_ledger(rules=rules, mode=mode)
    files = []
    for start in range(0, LENGTH, 10):
        last = (await ledger.submit(*msgspec.to_builtins(events[start : start + 10])))[-1]["position"]
        if start == 20 or chance.random() < 0.5:
            await settled(ledger)
        if start == 20:
            await (await Reviewing.open(ledger)).decide("revoke")
        for subject in FORMS if start + 10 == LENGTH else chance.sample(list(FORMS), 1):
            query = question(subject, history, chance, last)
            reply = await ledger.call("GET", "evidence", subject=subject, **query)
            assert reply.status == 200 or (subject in ("who", "review") and reply.status == 404), (
                subject,
                query,
                reply.body,
            )
            files += [reply.body] * (reply.status == 200)
    key = await key_of(ledger)
    await mirror(ledger, tmp_path, key.vkey)
    if chance.random() < 0.5:  # As for a large ledger, whose state lies on disk.
        for name in ("MAX_FACTS", "LOOK_EVERY_CHANGES"):
            monkeypatch.setattr(scratch_state, name, 50)
    types = set()
    for data in files:
        print(members(data)["statement.json"].decode())  # Shown if this one fails.
        await recomputed(data, tmp_path, key)
        types |= {json.loads(line)["event"]["type"] for line in members(data)["entries.jsonl"].splitlines()}
    assert types
    assert "ledger.restated" not in types
