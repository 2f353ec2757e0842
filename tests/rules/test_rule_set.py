"""What the scenario notation cannot say: custom rights, `if_version`, questions and messages."""

import subprocess
import sys

import pytest

from ledger.model.errors import Invalid
from ledger.rules import RULE_SETS, rule_set
from tests.support.notation import event, play

THREE = {"read": [], "write": ["read"], "manage": ["write"]}


@pytest.mark.parametrize(
    ("name", "rights", "message"),
    [
        ("posix", None, "rules: 'posix' is not one of standard, cedar,"),
        ("cedar", THREE, "rights: only the standard rules"),
        ("standard", {}, "rights: must have read, write and manage, and lacks read"),
        ("standard", {"read": [], "write": []}, "lacks manage"),
        ("standard", THREE | {"fly": ["swim"]}, r"rights\['fly'\]: implies 'swim'"),
        ("standard", THREE | {"": []}, "is empty"),
        ("standard", THREE | {"a\nb": []}, "control character"),
        ("standard", THREE | {str(number): [] for number in range(254)}, "the limit is 256"),
    ],
)
def test_a_bad_rule_set_is_invalid(name, rights, message):
    with pytest.raises(Invalid, match=message):
        rule_set(name, rights)


def test_only_standard_has_a_table_of_rights_and_it_has_defaults():
    tables = {name: rule_set(name).rights_table for name in RULE_SETS}
    assert tables.pop("standard") == {
        "read": (),
        "write": ("read",),
        "publish": ("write",),
        "manage": ("publish",),
    }
    assert set(tables.values()) == {None}


def test_custom_rights_imply_transitively_and_may_form_a_ring():
    rights = THREE | {"triage": ["label"], "label": ["read", "triage"], "audit": []}
    play(
        "standard",
        """
        ann created doc kind=document
        ann granted doc principal=bob allow=triage
        ann granted doc principal=cy allow=manage
        ? bob read doc -> yes
        ? cy triage doc -> no
        ? ann audit doc -> yes
        ann granted doc principal=bob deny=label
        ? bob triage doc -> no
        ? bob read doc -> yes
        """,
        rights=rights,
    )


def test_without_a_publish_right_publishing_needs_manage():
    play(
        "standard",
        """
        ann created doc kind=document
        ann granted doc principal=bob allow=publish -> invalid
        ann granted doc principal=bob allow=write
        ? bob publish doc -> no
        ann granted doc principal=bob allow=manage
        bob published doc
        bob drafted doc2 source=doc
        """,
        rights=THREE,
    )


def test_where_a_right_and_an_action_share_a_name_the_action_is_meant():
    ledger = play(
        "standard",
        """
        ann created doc kind=document
        ann granted doc principal=bob allow=delete,read_acl,move
        ann granted doc principal=cy allow=manage
        ? bob delete doc -> no
        ? bob read_acl doc -> no
        ? cy delete doc -> yes
        ? bob move doc -> yes
        ? cy move doc -> no
        """,
        rights=THREE | {"delete": [], "read_acl": [], "move": []},
    )
    assert ledger.rules.actions.count("delete") == 1


@pytest.mark.parametrize(
    ("name", "question", "message"),
    [
        ("standard", ("group:lab", "read"), "principal: expected user:NAME or anonymous or system"),
        ("standard", ("everyone", "read"), "principal: expected"),
        ("standard", (None, "fly"), "action: 'fly' is not one of read, read_acl, write, manage, update,"),
        ("standard", (None, "create", ""), "kind: is empty"),
        ("irods", (None, "null"), "action: 'null' is not one of"),
        ("enonic", (None, "can_write"), "action: 'can_write' is not one of"),
        ("arvados", (None, "write"), "action: 'write' is not one of"),
    ],
)
def test_a_bad_question_is_invalid(name, question, message):
    with pytest.raises(Invalid, match=message):
        rule_set(name).validate_question(*question)


@pytest.mark.parametrize(
    ("name", "line", "message"),
    [
        (
            "standard",
            "ann replaced x rows=bob:read,cy:fly",
            r"acl\[1\].allow: 'fly' is not one of read, write",
        ),
        (
            "standard",
            "ann updated group:lab",
            "resource: 'group:lab' is a group, and takes no resource.updated",
        ),
        ("cedar", "ann created x kind=Folder", "kind: 'Folder' is not one of folder, template"),
        ("irods", "ann published x", "type: these rules have no resource.published"),
        (
            "enonic",
            "ann granted x principal=bob allow=can_read deny=read",
            "deny: 'read' is both allowed and",
        ),
        (
            "arvados",
            "ann replaced x rows=role:ops:can_read",
            r"acl\[0\].principal: role:admin is the only role",
        ),
    ],
)
def test_an_invalid_event_is_told_its_field_and_the_cause(name, line, message):
    with pytest.raises(Invalid, match=message):
        play(name, "").judge(event(line))


def test_if_version_is_a_conflict_once_the_version_has_moved_on():
    ledger = play(
        "standard", "ann created doc kind=document\nann created group:lab kind=group\nann updated doc"
    )

    def reason(line, version):
        return ledger.judge(event(line) | {"if_version": version}).reason

    assert [reason("ann updated doc", version) for version in (1, 3)] == ["conflict", None]
    assert [reason("ann added group:lab member=bob", version) for version in (0, 2)] == ["conflict", None]
    assert reason("system added group:new member=bob", 0) is None
    assert reason("bob updated doc", 1) == "forbidden"


@pytest.mark.parametrize("name", RULE_SETS)
def test_system_has_every_right_without_a_row(name):
    ledger = play(name, "system created x kind=folder\n? system delete x -> yes\n? system share x -> yes")
    rights = ledger.rules.vocabulary.rights.names
    assert all(ledger.check("system", right, "x") for right in rights)


def test_an_empty_row_in_a_replaced_acl_is_dropped():
    for name in RULE_SETS:
        ledger = play(name, "system created x kind=folder")
        ledger.submit(event("system replaced x rows=") | {"acl": [{"principal": "user:bob", "deny": []}]})
        assert ledger.rules.acl(ledger.state, "x") == {}


def test_to_a_discreet_actor_the_unreadable_is_missing():
    ledger = play("standard", "bob created mine kind=folder")
    lines = [
        "bob deleted top",
        "bob moved mine parent=top",
        "bob copied new source=top",
        "bob moved top parent=none",
    ]
    missing = [ledger.judge(event(line), bound=True) for line in lines]
    play(ledger, "ann created top kind=folder")
    assert [ledger.judge(event(line), bound=True) for line in lines] == missing


def test_replaying_a_log_imports_no_rules():
    code = "import sys, ledger.model.fold; sys.exit('ledger.rules' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
