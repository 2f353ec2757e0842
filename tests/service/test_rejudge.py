import pytest
from msgspec.structs import replace

from ledger.model.entries import decode_entry
from ledger.rules import RULE_SETS
from ledger.service.integrity import proving
from ledger.service.integrity.rejudge import rejudge
from tests.support.api import created, granted, updated
from tests.support.histories import generate
from tests.support.memory import MemoryLedger


@pytest.mark.parametrize("mode", ["enforce", "record"])
@pytest.mark.parametrize("rules", RULE_SETS)
def test_a_log_of_todays_rules_has_no_disagreement(rules, mode):
    assert list(rejudge(generate(rules, mode, seed=8, length=150).ledger.entries)) == []


def test_another_outcome_another_effect_and_an_invalid_event_are_each_listed():
    ledger = MemoryLedger()
    for each in (created("ann", "doc"), granted("eve", "doc", "eve", "manage"), updated("ann", "doc")):
        ledger.submit(each)
    ledger.submit(granted("ann", "doc", "bob", "read"))
    entries = ledger.entries
    entries[1] = replace(entries[1], effect=replace(entries[1].effect, status="modified"))
    entries[2] = replace(entries[2], outcome="applied", reason=None, detail=None)
    entries[4] = replace(entries[4], event=replace(entries[4].event, allow=("fly",)))

    assert [(each.position, str(each.logged), str(each.today)) for each in rejudge(entries)] == [
        (1, "applied", "applied"),
        (2, "applied", "refused (forbidden)"),
        (4, "applied", "invalid"),
    ]


async def test_aborted_batches_and_bound_tokens_are_judged_as_they_were(shared_node):
    ledger = await shared_node.api.new_ledger(mode="record")
    await ledger.submit(
        created("ann", "a"), created("ann", "b", parent="a"), created("ann", "b"), atomic=True
    )
    await ledger.submit(updated("ann", "a"), created("ann", "a"))
    await (await ledger.with_new_token("submit", user="user:eve")).submit(updated("eve", "a"))

    stored = await proving.entries(
        shared_node.service, shared_node.service.live_ledger(ledger.name), range(7)
    )
    entries = [decode_entry(stored[position]) for position in range(7)]
    assert [e.reason for e in entries[1:]] == [
        "aborted",
        "aborted",
        "conflict",
        "not_found",
        None,
        "not_found",
    ]
    assert list(rejudge(entries)) == []
