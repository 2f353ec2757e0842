import msgspec
import pytest

from ledger.console.pages import periods
from projections.read import lookups
from tests.support.api import added, created, granted
from tests.support.histories import generate


@pytest.mark.parametrize("rules", ["standard", "arvados"])
async def test_everyones_periods_are_those_of_a_replay(console_node, visitor, rules):
    history = generate(rules, "record", seed=8, length=90)
    ledger = await console_node.api.new_ledger(rules=rules, mode="record")
    await ledger.submit(*msgspec.to_builtins(history.events))
    auditor, memory = await visitor(ledger), history.ledger
    states = [memory.at(position) for position in range(91)]
    for id in sorted(states[60].resources())[:4]:
        records = (await auditor.ok("periods.csv", id=id)).records
        assert records
        for user in {record["user"] for record in records}:
            own = (record for record in records if record["user"] == user)
            listed = [at for r in own for at in range(int(r["opened_entry"]), int(r["closed_entry"] or 91))]
            assert listed == [at for at in range(91) if memory.rules.check(states[at], user, "read", id)]


async def test_more_people_take_no_more_rounds_of_loading(console_node, visitor, monkeypatch):
    ledger = await console_node.api.new_ledger()
    await ledger.apply(
        created("ann", "doc"),
        created("ann", "group:lab", "group"),
        granted("ann", "doc", "group:lab", "read"),
    )
    auditor = await visitor(ledger)
    reads = []
    read_between = lookups.read_between
    monkeypatch.setattr(lookups, "read_between", lambda *given: reads.append(1) or read_between(*given))

    async def reads_with(people):
        await ledger.apply(*(added("ann", "group:lab", f"u{number:02}") for number in range(people)))
        reads.clear()
        assert len((await auditor.ok("periods.csv", id="doc")).records) == people + 1
        return len(reads)

    assert await reads_with(2) == await reads_with(60)
    first = await auditor.ok("periods", id="doc")
    second = await auditor.ok(next(tag["href"] for _, tag in first.tags if tag.get("rel") == "next"))
    assert (len(first.rows), len(second.rows)) == (periods.SHOWN_USERS, 61 - periods.SHOWN_USERS)
