import pytest

from tests.support.api import added, created, deleted, granted, updated
from tests.support.nodes import running_node
from tests.support.states import is_on_disk, save_states

HISTORY = (
    created("ann", "/finance"),
    granted("ann", "/finance", "kit", "read"),
    added("system", "group:lab", "idle"),
    created("ann", "/gone"),
    granted("ann", "/gone", "Leaver", "read"),
    deleted("ann", "/gone"),
    deleted("system", "user:Leaver"),
)
READ = {"action": "read"}
ABOUT_A_USER = [
    ("check", "principal", READ | {"resource": "/finance"}),
    ("check", "principal", READ | {"resource": "/finance", "at": 1}),
    ("what", "principal", READ),
    ("spans", "principal", READ | {"resource": "/finance"}),
    ("diff", "principal", READ | {"from": 0}),
    ("report/holdings", "principal", {}),
    ("events", "principal", {}),
    ("events", "actor", {}),
]
ABOUT_A_RESOURCE = [
    ("check", "resource", READ | {"principal": "user:kit"}),
    ("who", "resource", READ),
    ("acl", "resource", {}),
    ("what", "under", READ | {"principal": "user:kit"}),
    ("spans", "resource", READ | {"principal": "user:kit"}),
    ("diff", "under", READ | {"from": 0}),
    *((f"report/{name}", "under", {}) for name in ("holdings", "public", "unmanaged", "violations")),
    ("events", "resource", {}),
    ("events", "subtree", {}),
]


@pytest.fixture(scope="module")
async def books(api):
    ledger = await api.new_ledger()
    await ledger.apply(*HISTORY)
    return ledger


async def unknown(ledger, route="what", **query):
    return (await ledger.call("GET", route, **query)).body.get("unknown")


@pytest.mark.parametrize(("route", "field", "rest"), ABOUT_A_USER)
async def test_a_question_says_which_user_it_has_never_seen(books, route, field, rest):
    expected = [{"field": field, "name": "user:Kit", "near": ["user:kit"]}]
    assert await unknown(books, route, **rest, **{field: "user:Kit"}) == expected
    for name in ("user:idle", "user:Leaver", "anonymous" if field == "actor" else "user:kit"):
        assert await unknown(books, route, **rest, **{field: name}) is None


@pytest.mark.parametrize(("route", "field", "rest"), ABOUT_A_RESOURCE)
async def test_a_question_says_which_resource_it_has_never_seen(books, route, field, rest):
    expected = [{"field": field, "name": "finance", "near": ["/finance"]}]
    assert await unknown(books, route, **rest, **{field: "finance"}) == expected
    for name in ("/finance", "/gone"):
        assert await unknown(books, route, **rest, **{field: name}) is None


async def test_a_batch_of_checks_lists_each_unknown_name_once(books):
    pairs = [("user:Kit", "/finance"), ("user:Kit", "/nowhere"), ("anonymous", "/nowhere")]
    checks = [READ | {"principal": user, "resource": resource} for user, resource in pairs]
    answer = await books.ok("POST", "checks", {"checks": checks})
    assert [each["name"] for each in answer["unknown"]] == ["user:Kit", "/nowhere"]


async def test_not_found_suggests_a_near_name(books):
    reply = await books.call("GET", "acl", resource="/finanse")
    assert (reply.status, reply.detail) == (404, "resource: there is no '/finanse'. Did you mean '/finance'?")


async def test_a_bound_token_is_not_told_what_exists(books):
    kit = await books.with_new_token("audit", user="user:stranger")
    for route, field, rest in ABOUT_A_RESOURCE:
        own = rest | ({"principal": "user:stranger"} if "principal" in rest else {})
        reply = await kit.call("GET", route, **own, **{field: "/Finance"})
        assert "unknown" not in reply.body
        assert "/finance" not in str(reply.body)


async def test_a_token_that_only_checks_gets_no_suggestions(books):
    checker = await books.with_new_token("check")
    found = await unknown(checker, "check", **READ, principal="user:Kit", resource="/finance")
    assert found == [{"field": "principal", "name": "user:Kit"}]


async def test_a_slip_does_not_make_its_name_known_but_a_refused_actor_is(api):
    ledger = await api.new_ledger()
    await ledger.submit(updated("mallory", "typo"), deleted("system", "user:nobody"))
    assert await unknown(ledger, **READ, principal="user:mallory") is None
    found = await unknown(ledger, **READ, principal="user:nobody", under="typo")
    assert [each["name"] for each in found] == ["user:nobody", "typo"]


async def test_what_is_gone_is_known_after_a_start_from_a_saved_state_with_no_projector(database, tmp_path):
    async with running_node(database, tmp_path, projector=False) as node:
        await (await node.api.new_ledger("books")).apply(*HISTORY)
        await save_states(node.service)
    async with running_node(database, tmp_path, projector=False) as node:
        books = node.api.ledger("books")
        assert is_on_disk(node.service.live_ledger("books").state)
        assert await unknown(books, "check", **READ, principal="user:Leaver", resource="/gone") is None
        found = await unknown(books, "check", **READ, principal="user:leaver", resource="/gone")
        assert found == [{"field": "principal", "name": "user:leaver", "near": ["user:Leaver"]}]
