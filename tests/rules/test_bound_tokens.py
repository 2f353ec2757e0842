"""What a user cannot gain by sending events with a token of their own."""

import pytest

from ledger.rules import RULE_SETS
from tests.support.memory import MemoryLedger
from tests.support.notation import event, play

TEAM = """
ann created team kind=folder
ann created review kind=doc parent=team
ann granted team principal=mal allow=manage
ann granted review principal=group:leavers deny=read
system added group:leavers member=mal
mal created mine kind=folder
"""
POLICY = """
ann created top kind=folder
ann created policy kind=doc parent=top
ann published policy
ann granted policy principal=mal allow=publish
ann granted top principal=mal allow=write
mal created mine kind=folder
"""


def own(ledger, line):
    entry = ledger.submit(event(line), bound=True)
    return entry.reason or entry.outcome


@pytest.mark.parametrize("rules", RULE_SETS)
def test_in_a_strict_ledger_a_user_creates_groups_only_under_their_own_prefix(rules):
    ledger = MemoryLedger(rules, strict=True)
    for name in ("finance", "~ann/friends", "~mal", "~mal/x/friends", "~malory/friends"):
        assert own(ledger, f"mal created group:{name} kind=group") == "forbidden"
    assert own(ledger, "mal created group:~mal/friends kind=group") == "applied"
    assert own(ledger, "mal/x created group:~mal/x/friends kind=group") == "applied"
    play(ledger, "mal created group:lab kind=group\nsystem added role:admin member=root")
    assert own(ledger, "root created group:finance kind=group") == "applied"
    assert own(MemoryLedger(rules), "mal created group:finance kind=group") == "applied"


@pytest.mark.parametrize("creation", ["created {} kind=doc", "copied {} source=a", "drafted {} source=a"])
def test_in_a_strict_record_ledger_a_user_cannot_take_an_id_of_the_source(creation):
    def outcome(id, **settings):
        ledger = play("standard", "mal created a kind=doc\nmal published a", **settings)
        return own(ledger, f"mal {creation.format(id)}")

    assert outcome("/hr", mode="record", strict=True) == "forbidden"
    assert outcome("~mal/hr", mode="record", strict=True) == "applied"
    assert outcome("/hr", mode="enforce", strict=True) == "applied"


def test_a_move_lifts_no_deny_on_the_mover():
    ledger = play("standard", TEAM)
    assert own(ledger, "mal moved team parent=mine") == "forbidden"
    play(ledger, "ann created other kind=folder\nann granted other principal=mal allow=write")
    assert own(ledger, "mal moved team parent=other") == "applied"
    assert own(ledger, "mal moved team parent=team") == "conflict"
    play(ledger, "ann revoked review principal=group:leavers")
    assert own(ledger, "mal moved team parent=mine") == "applied"


def test_nor_does_a_move_in_two_steps():
    ledger = play("standard", TEAM)
    assert own(ledger, "mal toggled team inherit=false") == "applied"
    assert own(ledger, "mal moved team parent=mine") == "applied"
    assert own(ledger, "mal toggled team inherit=true") == "forbidden"
    play(ledger, "? mal read review -> no")


@pytest.mark.parametrize("escape", ["moved doc parent=open", "toggled doc inherit=false"])
def test_a_manager_does_not_get_out_from_under_a_deny_of_another_right(escape):
    lines = """
    ann created top kind=folder
    ann created open kind=folder
    ann created doc kind=doc parent=top
    ann granted open principal=mal allow=write
    ann granted doc principal=mal allow=manage
    ann granted top principal=mal deny=export
    """
    rights = {"read": (), "write": ("read",), "manage": ("write",), "export": ()}
    assert own(play("standard", lines, rights=rights), f"mal {escape}") == "forbidden"


@pytest.mark.parametrize("options", ["", "parent=mine", "ownerless=true"])
def test_a_draft_belongs_to_the_owner_of_its_source(options):
    ledger = play("standard", POLICY)
    assert own(ledger, f"mal drafted v2 source=policy {options}") == "applied"
    play(ledger, "acl v2 owner=ann\n? mal update v2 -> yes\n? mal publish v2 -> yes")
    play(ledger, "ann deleted v2\nann drafted v3 source=policy")


def test_the_draft_of_what_has_no_owner_belongs_to_the_nearest_owner_above():
    ledger = play("standard", POLICY.replace("kind=doc", "kind=doc ownerless=true"))
    assert own(ledger, "mal drafted v2 source=policy parent=mine") == "applied"
    play(ledger, "acl v2 owner=ann")


def test_an_application_is_held_to_the_same_only_in_a_strict_ledger_that_enforces():
    move, draft = "mal moved team parent=mine", "mal drafted v2 source=policy\nacl v2 owner="
    play("standard", f"{TEAM}{move} -> forbidden", strict=True)
    play("standard", f"{POLICY}{draft}ann", strict=True)
    for settings in ({}, {"mode": "record", "strict": True}):
        play("standard", f"{TEAM}{move}", **settings)
        play("standard", f"{POLICY}{draft}mal", **settings)
