"""The narrowing behind a diff never loses a change: many histories, in memory, for every action."""

import random
from types import SimpleNamespace

import msgspec
import pytest

from ledger.rules import RULE_SETS
from ledger.service.queries import diff
from ledger.service.queries.diff import Comparison, impact_of
from ledger.service.queries.engine.chunked_reader import ChunkedReader
from ledger.service.queries.engine.overlay import TriedChanges
from ledger.service.queries.engine.scan import START
from ledger.service.restating.viewpoint import Viewpoint
from tests.support.auditing import true_diff
from tests.support.histories import generate
from tests.support.notation import play


async def found_and_true(ledger, start, stop, action):
    """The later end is the earlier one with an overlay, as in a preview."""
    before = ledger.at(start)

    async def ask(position, question):
        return question(before)

    context = SimpleNamespace(ask=ask, ledger=ledger, visibility=SimpleNamespace(reads=lambda *_: True))
    overlay = TriedChanges(change for changes in ledger.changes[start + 1 : stop + 1] for change in changes)
    ends = ChunkedReader(context, Viewpoint(start)), ChunkedReader(context, Viewpoint(stop), overlay.over)
    page, _ = await Comparison(ends, await impact_of(ends, overlay.delta, action, None), None).page(
        START, 1000
    )
    expected = true_diff(ledger.rules, before, ledger.at(stop), action)
    return {key: msgspec.to_builtins(getattr(page, key)) for key in expected}, expected


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("rules", RULE_SETS)
async def test_every_change_is_suspected(rules, seed, monkeypatch):
    monkeypatch.setattr(diff, "FEW_USERS", 16 * (seed % 2))
    history, chance = generate(rules, "record", seed, length=250), random.Random(seed)
    for _ in range(60):
        start, action = chance.randrange(250), chance.choice(history.actions)
        stop = min(250, start + chance.choice([1, 2, 5, 20, 100]))
        found, expected = await found_and_true(history.ledger, start, stop, action)
        assert found == expected, (start, stop, action)


@pytest.mark.parametrize("rules", ["standard", "irods"])
async def test_a_move_to_the_greatest_depth_takes_create_from_what_lies_below(rules, monkeypatch):
    monkeypatch.setattr("ledger.rules.nesting.MAX_TREE_LEVELS", 3)
    ledger = play(
        rules,
        """
        system created top kind=folder owner=ann
        system created a kind=folder owner=ann
        ann created b kind=folder parent=a
        ann moved a parent=top
        """,
    )
    found, expected = await found_and_true(ledger, 3, 4, "create")
    assert found == expected == {"gained": [], "lost": [{"user": "user:ann", "resource": "b"}], "public": []}


@pytest.mark.parametrize("last", [0, 1])
async def test_writing_to_a_user_reaches_what_that_user_owns(last):
    steps = ["system granted group:desk principal=ann allow=can_write", "system gave doc owner=bob"]
    ledger = play(
        "arvados",
        f"""
        cy created doc kind=collection
        system granted doc principal=ann allow=can_read
        system granted user:bob principal=group:desk allow=can_write
        {steps[1 - last]}
        {steps[last]}
        """,
    )
    found, expected = await found_and_true(ledger, 4, 5, "change_owner")
    assert {"user": "user:ann", "resource": "doc"} in expected["gained"]
    assert found == expected
