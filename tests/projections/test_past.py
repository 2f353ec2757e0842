import random

import pytest

from ledger.model.fold import fold
from ledger.model.state import State
from ledger.rules import RULE_SETS
from projections.builtin import interval_index
from projections.engine.builds import ServedTables
from projections.read import lookups
from projections.read.past import Past
from tests.support.api import added, created, event, granted, revoked
from tests.support.histories import generate
from tests.support.memory import MemoryLedger


def everything(view, ids):
    """All that a view can be asked about these ids."""
    return {
        "users": set(view.users()),
        "resources": set(view.resources()),
        **{
            id: (
                *(view.node(id), dict(view.rows(id)), view.version(id)),
                *(set(view.children(id)), set(view.owned(id)), set(view.granted(id))),
                *(dict(view.groups(id)), dict(view.members(id))),
            )
            for id in ids
        },
    }


async def stored_in_pieces(logs, ledger, seed):
    """Each piece is projected before the next comes, so rows end both within a batch and after it."""
    rng = random.Random(seed)
    await logs.create("test", ledger.encoded[:1])
    while (size := logs.size("test")) < len(ledger.encoded):
        await logs.projected("test")
        await logs.append("test", ledger.encoded[size : size + rng.choice([1, 7, 20, 50])])


def ids_in(ledger):
    ids = {change.id for changes in ledger.changes for change in changes if hasattr(change, "id")}
    return sorted({*ids, "authenticated", "everyone", "missing"})


@pytest.mark.parametrize("rules", RULE_SETS)
async def test_memory_the_tables_and_a_fresh_fold_agree_at_every_position(projected_logs, db, rules):
    ledger = generate(rules, "record", seed=5, length=300 if rules == "standard" else 130).ledger
    await stored_in_pieces(projected_logs, ledger, rules)
    ids, past, fresh, memory, expected = ids_in(ledger), Past(ServedTables(db)), State(), State(), []

    for position, entry in enumerate(ledger.entries):
        fold(fresh, entry)
        memory.redo(ledger.changes[position])
        expected.append(everything(fresh, ids))
        assert everything(memory, ids) == expected[-1]
        stored = await past.ask("test", position, fresh.sits_in_owner, lambda view: everything(view, ids))
        assert stored == expected[-1], position

    moving = past.answers(
        "test", 0, ledger.position, fresh.sits_in_owner, [lambda view: everything(view, ids)]
    )
    changes = [(p, now) for p, now in enumerate(expected) if p == 0 or now != expected[p - 1]]
    assert [(position, answer) async for _, position, answer in moving] == changes


@pytest.mark.parametrize("rules", RULE_SETS)
async def test_the_rules_answer_from_the_tables_as_they_did_from_memory(projected_logs, db, rules):
    history = generate(rules, "enforce", seed=6, length=200)
    ledger, rng = history.ledger, random.Random(rules)
    await projected_logs.create("test", ledger.encoded)

    for position in rng.sample(range(ledger.position), 12):
        state = ledger.at(position)
        user, action = rng.choice(history.users), rng.choice(history.actions)
        resource = rng.choice([*state.resources(), "missing"])
        for question in (
            lambda view: ledger.rules.explain(view, user, action, resource),  # noqa: B023
            lambda view: ledger.rules.who(view, resource, action),  # noqa: B023
            lambda view: ledger.rules.what(view, user, action),  # noqa: B023
        ):
            assert await Past(ServedTables(db)).ask(
                "test", position, state.sits_in_owner, question
            ) == question(state)


def deep_tree():
    ledger = MemoryLedger()
    for level in range(999):
        ledger.submit(created("system", f"n{level}", parent=f"n{level - 1}" if level else None))
    for level in range(30):
        ledger.submit(added("system", f"group:g{level}", f"group:g{level - 1}" if level else "ann"))
    ledger.submit(granted("system", "n0", "group:g29", "read"))
    return ledger, "n998", 999


def ring_of_links():
    ledger = MemoryLedger("arvados")
    for number in range(300):
        ledger.submit(created("system", f"group:g{number}", "group"))
    for number in range(300):
        ledger.submit(granted("system", f"group:g{(number + 1) % 300}", f"group:g{number}", "can_read"))
    ledger.submit(created("system", "data", "collection", owner="group:g299"))
    ledger.submit(granted("system", "group:g0", "ann", "can_read"))
    return ledger, "data", 1


@pytest.mark.parametrize("shape", [deep_tree, ring_of_links])
async def test_a_long_path_takes_few_rounds(projected_logs, db, shape):
    ledger, resource, reachable = shape()
    await projected_logs.create("test", ledger.encoded)
    await projected_logs.projected("test")
    rules = ledger.rules

    for question, expected in (
        (lambda view: rules.check(view, "user:ann", "read", resource), True),
        (lambda view: rules.who(view, resource, "read"), ["user:ann"]),
        (lambda view: len(rules.what(view, "user:ann", "read")), reachable),
    ):
        runs = []

        def counted(view, question=question, runs=runs):
            runs.append(1)
            return question(view)

        assert (
            await Past(ServedTables(db)).ask("test", ledger.position, ledger.state.sits_in_owner, counted)
            == expected
        )
        assert len(runs) <= 8


async def test_an_exception_counts_only_in_a_run_that_missed_nothing(projected_logs, db):
    ledger = MemoryLedger()
    ledger.submit(created("ann", "doc"))
    await projected_logs.create("test", ledger.encoded)

    assert (
        await Past(ServedTables(db)).ask("test", 1, False, lambda view: view.node("doc").owner) == "user:ann"
    )
    with pytest.raises(AttributeError):
        await Past(ServedTables(db)).ask("test", 0, False, lambda view: view.node("doc").owner)


async def test_a_position_that_was_loaded_answers_the_next_question_by_itself(
    projected_logs, db, monkeypatch
):
    ledger = MemoryLedger()
    ledger.submit(created("ann", "doc"))
    await projected_logs.create("test", ledger.encoded)
    past = Past(ServedTables(db))
    await past.ask("test", 1, False, lambda view: view.node("doc"))

    monkeypatch.delattr(lookups, "read_at")
    assert await past.ask("test", 1, False, lambda view: view.node("doc").kind) == "folder"


async def test_the_longest_ids_fit_in_one_row(projected_logs, db):
    rng = random.Random(1)
    resource, user = (start + rng.randbytes(1021).hex() for start in ("file:", "user:"))
    ledger = MemoryLedger()
    ledger.submit(created(user, resource))
    ledger.submit(granted(user, resource, user, "read"))
    await projected_logs.create("test", ledger.encoded)
    await projected_logs.projected("test")
    ledger.submit(revoked(user, resource, user))
    await projected_logs.append("test", ledger.encoded[3:])

    held = [
        await Past(ServedTables(db)).ask("test", at, False, lambda view: list(view.rows(resource)))
        for at in (1, 2, 3)
    ]
    assert held == [[], [user], []]


async def test_the_views_show_the_present(projected_logs, superuser):
    ledger = MemoryLedger()
    ledger.submit(created("ann", "doc", "file"))
    ledger.submit(granted("ann", "doc", "bob", "read"))
    ledger.submit(granted("ann", "doc", "group:lab", "write"))
    ledger.submit(revoked("ann", "doc", "bob"))
    ledger.submit(added("system", "group:lab", "cy"))
    ledger.submit(event("owner.changed", "ann", resource="doc", owner="bob"))
    await projected_logs.create("test", ledger.encoded)
    await projected_logs.projected("test")

    async def rows(query):
        return [tuple(row) for row in await superuser.fetch(query)]

    assert await rows("SELECT * FROM projections.resources WHERE kind = 'file'") == [
        ("test", "doc", "file", None, None, "user:bob", True, "draft", 1, 6)
    ]
    assert await rows("SELECT * FROM projections.acl") == [("test", "doc", "group:lab", ["write"], [], 3)]
    assert await rows("SELECT * FROM projections.memberships") == [("test", "group:lab", "user:cy", 5)]


def test_a_period_is_in_a_block_around_each_of_its_positions():
    rng = random.Random(2)
    for _ in range(5000):
        since = rng.randrange(2 ** rng.randrange(1, 40))
        until = since + 1 + rng.randrange(2 ** rng.randrange(30))
        for position in (since, rng.randrange(since, until), until - 1):
            assert (
                interval_index.block_of(since, until) in interval_index.blocks_around(position, until + 1)[1:]
            )


def test_a_position_has_few_rows_of_a_busy_key_around_it():
    around = set(interval_index.blocks_around(70_000, 100_001))
    assert sum(interval_index.block_of(since, since + 10) in around for since in range(0, 100_000, 10)) < 50
