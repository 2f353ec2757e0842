"""Deleting a principal lets nobody in, and a refusal says what an owner owns."""

import pytest
from msgspec.structs import replace

from ledger.model.edit import Edit
from ledger.model.entries import Effect, encode_entry, needs_format_2
from ledger.model.names import is_user
from ledger.timeline.steps import restate, timed
from tests.support.api import added, created, deleted, event, granted, revoked
from tests.support.memory import MemoryLedger

WITH_DENY = ("standard", "cloud-pipeline", "enonic")


def wiki(rules="standard", mode="enforce", denied="user:bob", open_to="authenticated"):
    """Everyone may read `wiki`, except for `denied`. Bob is in `group:banned`."""
    ledger = MemoryLedger(rules, mode)
    steps = [created("system", "wiki"), added("system", "group:banned", "bob")]
    if rules == "enonic":
        steps.append(event("inheritance.changed", "system", resource="wiki", inherit=False))
    steps += [granted("system", "wiki", open_to, "read"), granted("system", "wiki", denied, deny=["read"])]
    assert {ledger.submit(each).outcome for each in steps} == {"applied"}
    return ledger


@pytest.mark.parametrize("rules", WITH_DENY)
@pytest.mark.parametrize("mode", ["enforce", "record"])
@pytest.mark.parametrize("denied", ["user:bob", "group:banned"])
@pytest.mark.parametrize("open_to", ["authenticated", "everyone"])
def test_a_denied_user_stays_out_until_given_access_anew(rules, mode, denied, open_to):
    ledger = wiki(rules, mode, denied, open_to)
    for _ in range(2):
        assert needs_format_2(ledger.submit(deleted("system", "user:bob")))
        assert not ledger.check("user:bob", "read", "wiki")
    assert ledger.check("user:stranger", "read", "wiki")
    assert ledger.submit(created("bob", "group:mine", "group")).reason == "forbidden"
    ledger.submit(revoked("system", "wiki", "bob"))
    _, (step,) = ledger.rules.explain(ledger.state, "user:bob", "read", "wiki")
    assert step.rule == "deleted"
    assert "user:bob" not in ledger.rules.who(ledger.state, "wiki", "read")

    ledger.submit(added("system", "group:staff", "bob"))
    assert ledger.check("user:bob", "read", "wiki")


@pytest.mark.parametrize("mode", ["enforce", "record"])
def test_a_deletion_that_gives_nothing_stays_in_format_1(mode):
    ledger = wiki(mode=mode, open_to="group:banned")
    assert not needs_format_2(ledger.submit(deleted("system", "user:bob")))
    assert not any(is_user(node.id) or node.id == "role:" for node in ledger.state.nodes())


def test_a_deletion_that_an_earlier_release_logged_bars_nobody_when_it_is_judged_again():
    ledger = wiki(mode="record")
    entry = ledger.submit(deleted("system", "user:bob"))
    for effect, is_allowed in ((None, True), (Effect(), False)):
        state = ledger.at(entry.position - 1)
        (step,) = timed([encode_entry(replace(entry, effect=effect))])
        restate(Edit(state, 0), ledger.rules, step)
        assert ledger.rules.check(state, "user:bob", "read", "wiki") == is_allowed


def test_a_deny_further_up_counts_too():
    ledger = wiki(open_to="user:ann")
    ledger.submit(created("system", "page", parent="wiki"))
    ledger.submit(granted("system", "page", "authenticated", "write"))
    ledger.submit(deleted("system", "user:bob"))
    assert not ledger.check("user:bob", "write", "page")


def test_a_friends_own_token_does_not_lift_a_bar():
    ledger = wiki()
    ledger.submit(created("ann", "diary"))
    ledger.submit(deleted("system", "user:bob"))
    assert ledger.submit(granted("ann", "diary", "bob", "read"), True).outcome == "applied"
    assert not ledger.check("user:bob", "read", "wiki")
    ledger.submit(granted("ann", "diary", "bob", "read"))
    assert ledger.check("user:bob", "read", "wiki")


@pytest.mark.parametrize("rules", WITH_DENY)
def test_a_group_is_not_deleted_while_that_would_let_a_member_in(rules):
    ledger = wiki(rules, denied="group:banned")
    assert ledger.submit(deleted("system", "group:banned")).reason == "conflict"
    ledger.submit(granted("system", "wiki", "bob", deny=["read"]))
    assert ledger.submit(deleted("system", "group:banned")).outcome == "applied"
    assert not ledger.check("user:bob", "read", "wiki")


def test_a_group_within_a_denied_one_is_not_deleted_either_unless_the_source_did_it():
    for mode, outcome in (("enforce", "refused"), ("record", "applied")):
        ledger = wiki(mode=mode, denied="group:outer")
        ledger.submit(added("system", "group:outer", "group:banned"))
        assert ledger.submit(deleted("system", "group:banned")).outcome == outcome


@pytest.mark.parametrize("rules", ["standard", "arvados"])
def test_a_refusal_says_what_the_owner_owns(rules):
    ledger = MemoryLedger(rules)
    for number in range(7):
        ledger.submit(created("ann", f"r{number}"))
    detail = ledger.submit(deleted("system", "user:ann")).detail
    assert detail.endswith("It owns 'r0', 'r1', 'r2', 'r3', 'r4' and 2 more")
