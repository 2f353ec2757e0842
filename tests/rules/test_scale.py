"""Deep and wide data: nothing recurses, and what is read follows the path, not the size of the ledger."""

import random

import pytest

from ledger.rules import RULE_SETS, nesting
from tests.support.memory import MemoryLedger, as_event
from tests.support.notation import event, play
from tests.support.views import CountingView


def submit(ledger, lines):
    for line in lines:
        assert ledger.submit(event(line)).outcome == "applied", line
    return ledger


def reads(ledger, question):
    view = CountingView(ledger.state)
    return question(ledger.rules, view), view.reads


def judged(ledger, line):
    return reads(ledger, lambda rules, view: rules.judge(view, as_event(event(line)), enforce=True))


@pytest.mark.parametrize("name", ["standard", "cedar", "cloud-pipeline", "enonic"])
def test_a_right_reaches_down_a_thousand_levels_and_each_is_read_once_for_a_list(name):
    ledger = submit(
        MemoryLedger(name), ["system created 0 kind=folder", "system granted 0 principal=bob allow=read"]
    )
    submit(ledger, (f"system created {level} kind=folder parent={level - 1}" for level in range(1, 1000)))
    allowed, steps = ledger.rules.explain(ledger.state, "user:bob", "read", "999")
    assert (allowed, sum(step.rule == "parent" for step in steps)) == (True, 999)
    found, count = reads(ledger, lambda rules, view: rules.what(view, "user:bob", "read", under="0"))
    assert len(found) == 1000
    assert count < 10_000
    play(
        ledger, "system moved 0 parent=999 -> conflict\nsystem deleted 0 recursive=true\n? bob read 999 -> no"
    )


def test_a_right_reaches_through_a_thousand_nested_groups():
    ledger = submit(MemoryLedger(), ["ann created doc kind=document", "system added group:0 member=bob"])
    submit(ledger, (f"system added group:{level} member=group:{level - 1}" for level in range(1, 1000, 2)))
    submit(ledger, (f"system added group:{level} member=group:{level - 1}" for level in range(2, 1000, 2)))
    play(ledger, "ann granted doc principal=group:999 allow=read\n? bob read doc -> yes")
    play(ledger, "system added group:0 member=group:999 -> conflict")


def test_a_ring_of_a_thousand_links_is_followed_once():
    ledger = submit(MemoryLedger("arvados"), ["ann created X kind=collection"])
    submit(
        ledger,
        (f"system granted group:{n} principal=group:{(n + 1) % 1000} allow=can_write" for n in range(1000)),
    )
    play(
        ledger,
        """
        system granted X principal=group:0 allow=can_manage
        system granted group:999 principal=bob allow=can_manage
        ? bob can_write X -> yes
        ? bob can_manage X -> no
        ? cy can_read X -> no
        """,
    )
    allowed, count = reads(ledger, lambda rules, view: rules.check(view, "user:bob", "read", "X"))
    assert allowed
    assert count < 5000


@pytest.mark.parametrize("name", RULE_SETS)
def test_no_question_reads_a_long_acl_or_other_peoples_resources(name):
    right = "can_read" if name == "arvados" else "read"
    ledger = submit(
        MemoryLedger(name), ["system created wide kind=folder", "system created mine kind=folder"]
    )
    submit(ledger, (f"system granted wide principal=u{n} allow={right}" for n in range(1000)))
    submit(ledger, (f"system created r{n} kind=folder" for n in range(1000)))
    submit(ledger, [f"system granted mine principal=bob allow={right}"])
    for question, answer in [
        (lambda rules, view: rules.check(view, "user:u999", "read", "wide"), True),
        (lambda rules, view: rules.check(view, "user:bob", "read", "wide"), False),
        (lambda rules, view: rules.who(view, "mine", "read"), ["user:bob"]),
        (lambda rules, view: rules.what(view, "user:bob", "read", after="/Shared"), ["mine"]),
    ]:
        found, count = reads(ledger, question)
        assert found == answer
        assert count < 60


def test_a_recursive_grant_is_judged_on_its_top_folder_alone():
    ledger = submit(MemoryLedger("irods"), ["system created top kind=folder owner=ann"])
    line = "ann granted top principal=bob allow=read recursive=true"
    empty = judged(ledger, line)
    submit(ledger, (f"ann created f{n} kind=file parent=top" for n in range(1000)))
    assert judged(ledger, line) == empty
    assert len(submit(ledger, [line]).rules.what(ledger.state, "user:bob", "read")) == 1001


def test_an_arvados_grant_costs_in_a_large_graph_what_it_does_in_an_empty_one():
    ledger = play(
        "arvados",
        """
        system granted user:u1 principal=authenticated allow=can_read
        u0 created group:P kind=project
        u0 created X kind=collection owner=group:P
        """,
    )
    line = "u0 granted X principal=u1 allow=can_read"
    empty, pick = judged(ledger, line), random.Random(1).randrange
    submit(ledger, (f"u{n % 400} created group:{n} kind=group" for n in range(5000)))
    for _ in range(3500):
        tail = f"u{pick(400)}" if pick(2) else f"group:{pick(5000)}"
        submit(ledger, [f"system granted group:{pick(5000)} principal={tail} allow=can_write"])
    assert judged(ledger, line) == empty


def test_a_tree_has_a_greatest_depth(monkeypatch):
    monkeypatch.setattr(nesting, "MAX_TREE_LEVELS", 3)
    ledger = play(
        "standard",
        """
        ann created a kind=folder
        ann created b kind=folder parent=a
        ann created c kind=folder parent=b
        ? ann create b -> yes
        ? ann create c -> no
        ann created x kind=folder
        ann created y kind=folder parent=x
        ann moved x parent=b -> conflict
        ann moved x parent=a
        """,
    )
    verdict = ledger.judge(event("ann created d kind=folder parent=c"))
    assert (verdict.reason, verdict.detail) == (
        "conflict",
        "the tree would be 4 levels deep, and the limit is 3",
    )


def test_groups_have_a_greatest_depth_but_any_width(monkeypatch):
    monkeypatch.setattr(nesting, "MAX_GROUP_LEVELS", 3)
    play(
        "standard",
        """
        system added group:a member=group:b
        system added group:c member=group:d
        system added group:c member=group:e
        system added group:b member=group:c -> conflict
        system added group:a member=group:c
        system added group:d member=bob
        """,
    )
