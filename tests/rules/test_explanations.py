"""Each step names the rule, its two ends and the entry behind it. A line's number is its position."""

from ledger.rules import concealed
from tests.support.notation import event, play, principal


def explain(ledger, question, kind=None):
    who, action, resource = question.split()
    return ledger.rules.explain(ledger.state, principal(who), action, resource, kind)[1]


def route(ledger, question, kind=None):
    steps = explain(ledger, question, kind)
    return [(step.rule, step.principal or step.parent, step.resource, step.position) for step in steps]


def standard():
    return play(
        "standard",
        """
        ann created top kind=folder
        ann created doc kind=document parent=top
        system added group:lab member=bob
        system added group:faculty member=group:lab
        ann granted top principal=group:faculty allow=write
        ann granted top principal=group:faculty deny=manage
        """,
    )


def test_standard_tells_the_way_from_the_user_through_groups_and_folders():
    assert route(standard(), "bob read doc") == [
        ("member", "user:bob", "group:lab", 3),
        ("member", "group:lab", "group:faculty", 4),
        ("allow", "group:faculty", "top", 5),
        ("parent", "top", "doc", 2),
    ]


def test_a_denial_cites_the_deny_and_a_refusal_gives_the_same_reason():
    ledger = standard()
    assert route(ledger, "bob delete top")[-1] == ("deny", "group:faculty", "top", 6)
    assert ledger.judge(event("bob deleted doc")).detail == (
        "'user:bob' is a member of 'group:lab'; 'group:lab' is a member of 'group:faculty'; "
        "'group:faculty' is denied 'manage' on 'top'"
    )


def test_a_denial_cites_the_entry_that_cut_the_chain():
    ledger = play(standard(), "ann toggled doc inherit=false")
    assert route(ledger, "bob read doc") == [("no_row", "user:bob", "doc", 2), ("no_inherit", None, "doc", 7)]


def test_a_conflict_is_explained_as_its_refusal_is():
    ledger = play(standard(), "ann published doc")
    (step,) = explain(ledger, "bob update doc")
    assert (step.rule, step.position) == ("status", 7)
    assert ledger.judge(event("bob updated doc")).detail == step.text


def test_admins_system_anonymous_and_the_unknown_are_explained():
    ledger = play(standard(), "system added role:admin member=root")
    assert route(ledger, "root manage doc") == [("admin", "user:root", "role:admin", 7)]
    assert route(ledger, "system manage doc") == [("system", None, None, 0)]
    assert route(ledger, "anonymous update doc") == [("anonymous", None, None, 0)]
    assert route(ledger, "ann read nowhere") == [("not_found", None, "nowhere", 0)]
    assert route(ledger, "root update group:lab") == [("invalid", None, "group:lab", 0)]


def test_steps_that_may_not_be_shown_become_one_hidden_step():
    steps = concealed(
        explain(standard(), "bob read doc"), lambda step: "top" not in (step.resource, step.parent)
    )
    assert [step.rule for step in steps] == ["member", "member", "hidden"]
    assert "top" not in repr(steps)


def test_cedar_names_the_folder_that_is_owned_and_the_row_that_does_not_reach():
    ledger = play(
        "cedar",
        """
        system created home kind=folder parent=/Users
        system created form kind=template parent=home
        system gave home owner=ann
        system granted /Users principal=bob allow=read
        """,
    )
    assert route(ledger, "ann write form") == [
        ("owner", "user:ann", "home", 3),
        ("parent", "home", "form", 2),
    ]
    assert route(ledger, "ann publish form") == [("not_owner", "user:ann", "form", 2)]
    assert route(ledger, "bob read form")[-1] == ("no_inherit", "user:bob", "/Users", 4)


def test_irods_names_the_folder_whose_rows_were_copied_and_the_level_that_falls_short():
    ledger = play(
        "irods",
        """
        system created team kind=folder owner=olga
        olga granted team principal=tess allow=write
        olga toggled team inherit=true
        tess created f kind=file parent=team
        """,
    )
    copied = [("allow", "user:tess", "f", 4), ("copied", "team", "f", 4)]
    assert route(ledger, "tess read f") == copied
    assert route(ledger, "tess delete f") == [*copied, ("too_low", "user:tess", "f", 4)]


def test_cloud_pipeline_names_the_tier_that_denied_and_the_missing_role():
    ledger = play(
        "cloud-pipeline",
        """
        system created top kind=folder
        system added group:lab member=bob
        system granted top principal=authenticated allow=read,write
        system granted top principal=group:lab deny=read
        """,
    )
    assert route(ledger, "bob read top")[1:] == [("deny", "group:lab", "top", 4), ("tier", None, "top", 4)]
    assert explain(ledger, "bob read top")[-1].text.endswith("in the rows of the user's groups")
    assert route(ledger, "bob create top", "storage") == [("no_role", "user:bob", "role:storage_manager", 0)]


def test_arvados_tells_the_best_path_and_its_weakest_link_even_if_it_falls_short():
    ledger = play(
        "arvados",
        """
        ann created group:P kind=project
        ann created X kind=collection owner=group:P
        system granted group:A principal=bob allow=can_manage
        system granted group:P principal=group:A allow=can_write
        system granted X principal=bob allow=can_read
        """,
    )
    path = [
        ("allow", "user:bob", "group:A", 3),
        ("allow", "group:A", "group:P", 4),
        ("owner", "group:P", "X", 2),
        ("weakest_link", "group:A", "group:P", 4),
    ]
    assert route(ledger, "bob can_read X") == route(ledger, "bob can_manage X") == path
    assert route(ledger, "cy read X") == [("no_path", "user:cy", "X", 2)]


def test_arvados_refuses_the_unreadable_in_the_words_for_the_missing():
    ledger = play("arvados", "")
    missing = ledger.judge(event("bob updated X"))
    assert play(ledger, "ann created X kind=collection").judge(event("bob updated X")) == missing


def test_enonic_names_the_content_whose_rows_are_inherited_or_were_kept():
    ledger = play(
        "enonic",
        """
        system created site kind=site
        system created post kind=article parent=site
        system granted site principal=everyone allow=read
        """,
    )
    assert route(ledger, "bob read post") == [("allow", "everyone", "site", 3), ("parent", "site", "post", 2)]
    assert route(ledger, "anonymous read post") == [("unpublished", None, "post", 2)]
    play(ledger, "system toggled post inherit=false")
    assert route(ledger, "bob read post") == [("allow", "everyone", "post", 4), ("copied", "site", "post", 4)]
