"""However a state is branched, held, merged and saved, it shows what a plain one shows."""

import asyncio
import random
from functools import partial

import pytest

from ledger import turns
from ledger.disk import scratch_state, state_file
from ledger.disk.scratch_state import ScratchState
from ledger.model import state as state_module
from ledger.model.fold import fold, fold_all
from ledger.model.seen_names import SeenNames
from ledger.model.state import State
from ledger.model.tiers import Tier
from ledger.proofs.merkle import Frontier
from ledger.rules import RULE_SETS
from ledger.store.saved_state import SavedState, Tip, read_saved
from ledger.turns import in_turns
from tests.support.api import created, deleted, granted
from tests.support.histories import generate
from tests.support.memory import MemoryLedger
from tests.support.states import facts_of, is_on_disk

NO_TIP = Tip(Frontier(), None)


@pytest.fixture(autouse=True)
def cramped(monkeypatch):
    """Caches overflow, most links are too long for them, and work pauses every few steps."""
    monkeypatch.setattr(state_file, "MAX_CACHED_FACTS", 30)
    monkeypatch.setattr(state_file, "_COUNT_EVERY_FACTS", 10)
    monkeypatch.setattr(state_file, "MAX_CACHED_ITEMS", 2)
    monkeypatch.setattr(state_module, "READS_PER_PAUSE", 7)
    monkeypatch.setattr(turns, "TURN_SECONDS", 0)


def every_id(ledger):
    return {change.id for changes in ledger.changes for change in changes if hasattr(change, "id")}


@pytest.mark.parametrize("is_saved", [False, True])
@pytest.mark.parametrize("rules", RULE_SETS)
async def test_a_held_state_stays_as_it_was_through_commits_and_saves(tmp_path, rules, is_saved):
    ledger = generate(rules, "record", seed=4, length=200).ledger
    ids, dice = every_id(ledger), random.Random(rules)
    state, saved, saving = State(), SavedState(tmp_path / "test"), None

    async def read(held):
        try:
            assert await in_turns(partial(facts_of, held, ids)) == facts_of(
                ledger.at(held.head.position), ids
            )
        finally:
            held.release()

    async with asyncio.TaskGroup() as tasks:
        while entries := ledger.entries[state.head.position + 1 :][: dice.randint(1, 12)]:
            fold_all(state.branch(), entries)  # A trial that is dropped.
            await in_turns(partial(fold_all, branch := state.branch(), entries))
            state.adopt(branch)
            if dice.random() < 0.6:
                tasks.create_task(read(state.hold()))
            if is_saved and (saving is None or saving.done()):
                saving = tasks.create_task(saved.save(state, NO_TIP))
            for _ in range(dice.choice([0, 5, 400])):
                await asyncio.sleep(0)
    assert facts_of(state, ids) == facts_of(ledger.state, ids)
    state.top.settle()
    assert not isinstance(state.top.below, Tier)
    assert is_on_disk(state) == is_saved


@pytest.mark.parametrize("rules", RULE_SETS)
def test_a_scratch_state_makes_the_changes_and_gets_the_verdicts_of_a_plain_one(monkeypatch, rules):
    monkeypatch.setattr(scratch_state, "MAX_FACTS", 10)
    monkeypatch.setattr(scratch_state, "LOOK_EVERY_CHANGES", 15)
    ledger, state = generate(rules, "enforce", seed=5, length=250).ledger, ScratchState()
    for entry, changes in zip(ledger.entries, ledger.changes, strict=True):
        if entry.position:
            assert ledger.rules.judge(state, entry.event, enforce=True).outcome == entry.outcome
        assert sorted(map(repr, fold(state, entry))) == sorted(map(repr, changes))
    assert is_on_disk(state)
    assert facts_of(state, every_id(ledger)) == facts_of(ledger.state)


async def test_files_share_an_acl_and_the_last_to_lose_it_takes_it_along(tmp_path):
    ledger, saved = MemoryLedger("irods"), SavedState(tmp_path / "test")

    async def count_acls():
        await saved.save(ledger.state, NO_TIP)
        return [
            len(ledger.state.top.below.select(f"SELECT 1 FROM {table}")) for table in ("acls", "grantees")
        ]

    ledger.submit(created("system", "home", kind="folder", owner="user:ann"))
    for number in range(20):
        ledger.submit(created("ann", f"file-{number}", kind="file", parent="home"))
    assert await count_acls() == [1, 1]
    ledger.submit(granted("ann", "file-3", "bob", "read"))
    assert await count_acls() == [2, 3]
    ledger.submit(deleted("ann", "home", recursive=True))
    assert await count_acls() == [0, 0]


async def test_a_save_that_is_cut_short_leaves_the_file_as_it_was_and_loses_nothing(tmp_path):
    ledger, saved = generate("standard", "record", seed=6, length=200).ledger, SavedState(tmp_path / "test")
    state = State()
    fold_all(state, ledger.entries[:128])
    await saved.save(state, Tip(Frontier(128, [b"hash"]), b"checkpoint"))
    path = state.top.below.path
    fold_all(state, ledger.entries[128:])
    for steps in range(1, 4):
        saving = asyncio.create_task(saved.save(state, NO_TIP))
        for _ in range(steps):
            await asyncio.sleep(0)
        assert saving.cancel()
        await asyncio.wait([saving])
        assert facts_of(read_saved(path)[0]) == facts_of(ledger.at(127))
        assert facts_of(state) == facts_of(ledger.state)


async def test_two_saves_at_once_make_one_whole_file(tmp_path):
    ledger, saved = generate("standard", "record", seed=6, length=127).ledger, SavedState(tmp_path / "test")
    tip = Tip(Frontier(128, [b"hash"]), b"checkpoint")
    await asyncio.gather(saved.save(ledger.state, tip), saved.save(ledger.state, tip))
    (path,) = tmp_path.glob("test/*.sqlite")
    assert facts_of(read_saved(path)[0]) == facts_of(ledger.at(127))


async def test_names_that_cannot_be_stored_are_merely_unknown(tmp_path):
    state = MemoryLedger().state
    await SavedState(None).save(state, NO_TIP)
    assert SeenNames(state).is_unknown("half \ud800")
    assert SeenNames(state).is_unknown("role:admin\0")
