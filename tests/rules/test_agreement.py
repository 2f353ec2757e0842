"""On seeded histories, every way to ask gives the same answer, at the head and at past positions."""

from itertools import product
from random import Random

import pytest

from ledger.model import events
from ledger.model.errors import Invalid
from ledger.model.names import is_named_principal, is_user
from ledger.model.tree import descendants
from ledger.rules import RULE_SETS
from ledger.wire.questions import Check
from tests.support.histories import generate
from tests.support.memory import MemoryLedger
from tests.support.views import PartialView

POSITIONS = (40, 110, 200)
REFUSALS = ("invalid", "forbidden", "conflict")


@pytest.fixture(scope="module", params=product(RULE_SETS, ("enforce", "record")), ids=" ".join)
def history(request):
    return generate(*request.param, seed=1, length=POSITIONS[-1])


@pytest.fixture(scope="module", params=POSITIONS)
def state(request, history):
    return history.ledger.at(request.param)


def ids(history):
    return [*history.resources, *history.groups, "user:ann", "role:admin"]


def test_check_explain_and_the_checker_agree(history, state):
    rules, check = history.ledger.rules, history.ledger.rules.checker(state)
    for question in product(history.users, history.actions, ids(history)):
        allowed, steps = rules.explain(state, *question)
        assert rules.check(state, *question) == check(*question) == allowed, question
        assert steps, question
        assert all(history.ledger.entries[step.position].outcome != "refused" for step in steps), question


def test_a_batch_answers_each_question_in_its_place(history, state):
    rules, hidden = history.ledger.rules, ids(history)[::3]
    asked = [Check(*question) for question in product(history.users, history.actions, ids(history))]
    asked = Random(1).choices(asked, k=1000)
    answers = [rules.check(state, each.principal, each.action, each.resource) for each in asked]
    assert rules.check_each(state, asked) == answers
    assert rules.check_each(state, asked, lambda id: id not in hidden) == [
        allowed and each.resource not in hidden for each, allowed in zip(asked, answers, strict=True)
    ]
    assert set(answers) == {True, False}


def test_who_lists_the_known_users_whom_check_allows(history, state):
    rules, check = history.ledger.rules, history.ledger.rules.checker(state)
    for id, action in product(ids(history), history.actions):
        users = [user for user in sorted(state.users()) if check(user, action, id)]
        assert rules.who(state, id, action) == users, (id, action)
        if users:
            assert rules.who(state, id, action, after=users[0], limit=2) == users[1:3]
        stranger = "authenticated" if check("user:stranger", action, id) else None
        assert rules.open_to(state, id, action) == (
            "everyone" if check("anonymous", action, id) else stranger
        )


def test_what_lists_the_resources_that_check_allows(history, state):
    rules, check = history.ledger.rules, history.ledger.rules.checker(state)
    for user, action in product(history.users, history.actions):
        found = [id for id in sorted(state.resources()) if check(user, action, id)]
        assert rules.what(state, user, action) == found, (user, action)
        if not found:
            continue
        assert rules.what(state, user, action, after=found[0], limit=2) == found[1:3]
        kind = state.node(found[0]).kind
        assert rules.what(state, user, action, kind=kind) == [
            id for id in found if state.node(id).kind == kind
        ]
        for under in ids(history):
            inside = {under, *descendants(state, under)}
            assert rules.what(state, user, action, under=under) == [id for id in found if id in inside]


def outcome(rules, state, event):
    try:
        rules.validate(event)
    except Invalid:
        return "invalid"
    verdict = rules.judge(state, event, enforce=True)
    return verdict.reason or verdict.outcome


def test_an_action_is_allowed_when_its_event_would_be(history, state):
    rules = history.ledger.rules
    for actor, id in product(history.users, filter(state.node, ids(history))):
        about = {"actor": actor, "resource": id}
        destination = {"owner" if state.sits_in_owner else "parent": id}
        for action, event in {
            "update": events.ResourceUpdated(**about),
            "share": events.AclReplaced(**about, acl=()),
            "publish": events.ResourcePublished(**about),
            "create": events.ResourceCreated(actor=actor, resource="new", kind="folder", **destination),
        }.items():
            possible = not (
                action == "create" and state.sits_in_owner and not id.startswith(("user:", "group:"))
            )
            applied = possible and outcome(rules, state, event) == "applied"
            assert rules.check(state, actor, action, id) == applied, event

        deletion = outcome(rules, state, events.ResourceDeleted(**about))
        assert rules.check(state, actor, "delete", id) == (deletion in ("applied", "conflict")), about

        heir = actor if is_user(actor) else "user:ann"
        handover = outcome(rules, state, events.OwnerChanged(**about, owner=heir))
        assert rules.check(state, actor, "change_owner", id) == (handover in ("applied", "conflict")), about

        draft = outcome(rules, state, events.DraftCreated(actor=actor, resource="new", source=id))
        assert draft in (
            ("applied", "forbidden") if rules.check(state, actor, "create_draft", id) else REFUSALS
        )


def test_a_view_that_loads_on_demand_gives_the_same_answers_and_reasons(history):
    rules, state = history.ledger.rules, history.ledger.state
    for number, (action, id) in enumerate(product(history.actions, ids(history))):
        user = history.users[number % len(history.users)]

        def question(view, user=user, action=action, id=id):
            lists = rules.who(view, id, action, limit=2), rules.what(view, user, action, under=id, limit=2)
            return rules.explain(view, user, action, id), lists, dict(rules.acl(view, id))

        assert PartialView(state).ask(question) == question(state)


def test_record_mode_flags_exactly_what_enforce_mode_would_not_let_the_actor_do(history):
    ledger = MemoryLedger(history.ledger.rules.name, history.ledger.mode)
    for event in history.events:
        strict, lenient = (ledger.rules.judge(ledger.state, event, enforce=flag) for flag in (True, False))
        if strict.reason in (None, "conflict"):
            assert lenient == strict
        elif strict.reason == "forbidden":
            assert (lenient.outcome, lenient.detail) == (
                "flagged",
                strict.detail,
            ) or lenient.reason == "conflict"
        else:
            assert lenient.reason == "not_found" or ledger.rules.name == "arvados"
        ledger.submit(event)


def test_a_discreet_refusal_is_that_for_a_missing_resource_and_names_only_what_the_event_does(history):
    ledger = MemoryLedger(history.ledger.rules.name, history.ledger.mode)
    for event in history.events:
        plain = ledger.rules.judge(ledger.state, event, enforce=True)
        discreet = ledger.judge(event, bound=True)
        assert discreet.outcome == plain.outcome
        if discreet.outcome == "refused":
            fields = ("source", "parent") if isinstance(event, events.Creation) else ("resource", "parent")
            named = [
                id for field in fields if (id := getattr(event, field, None)) and not is_named_principal(id)
            ]
            hidden = [id for id in named if not ledger.check(event.actor, "read", id)]
            if hidden:
                assert discreet.reason == "not_found"
                assert discreet.detail.endswith(
                    f"{hidden[0]!r} does not exist, or {event.actor!r} cannot read it"
                )
            assert all(repr(id) in repr(event) for id in ids(history) if repr(id) in discreet.detail), (
                discreet
            )
        ledger.submit(event)


@pytest.mark.parametrize("seed", range(6))
def test_arvados_finds_the_best_path_that_plain_relaxation_does(seed):
    history = generate("arvados", "record", seed, length=150)
    state, levels = history.ledger.state, ["can_read", "can_write", "can_manage"]
    edges = [(node.owner, node.id, 2) for node in state.nodes() if node.owner] + [
        (tail, node.id, levels.index(row.allow[0]))
        for node in state.nodes()
        for tail, row in state.rows(node.id).items()
    ]
    for user in state.users() - state.members("role:admin").keys():
        onward = dict.fromkeys((user, "authenticated", "everyone"), 2)
        best = {user: 2}
        for _, (tail, head, level) in product(edges, edges):
            worth = min(onward.get(tail, -1), level)
            best[head] = max(best.get(head, -1), worth)
            if head.startswith("group:") or (is_user(head) and level == 2):
                onward[head] = max(onward.get(head, -1), worth)
        for node, (rank, level) in product(state.nodes(), enumerate(levels)):
            assert history.ledger.check(user, level, node.id) == (best.get(node.id, -1) >= rank)
