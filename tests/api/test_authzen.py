"""The Core and Discovery levels of AuthZEN's certification, and how its words map to a ledger's."""

import pytest

from tests.support.api import added, created, granted, revoked

ALICE, BOB, USERS = {"type": "user", "id": "alice"}, {"type": "user", "id": "bob"}, {"type": "user"}
FIRST, SECOND = {"type": "record", "id": "record-1"}, {"type": "record", "id": "record-2"}
RECORDS = {"type": "record"}
READ, WRITE = {"name": "read"}, {"name": "write"}

VALID = {
    "evaluation": {"subject": ALICE, "action": READ, "resource": FIRST},
    "evaluations": {"subject": ALICE, "action": READ, "resource": FIRST},
    "search/subject": {"subject": USERS, "action": READ, "resource": FIRST},
    "search/resource": {"subject": ALICE, "action": READ, "resource": RECORDS},
    "search/action": {"subject": BOB, "resource": FIRST},
}
ANSWERS = {
    "evaluation": {"decision": True},
    "evaluations": {"decision": True},
    "search/subject": {"results": [ALICE, BOB]},
    "search/resource": {"results": [FIRST, SECOND]},
    "search/action": {"results": [READ, {"name": "read_acl"}]},
}
SEARCHES = [route for route in VALID if route.startswith("search")]
every_route = pytest.mark.parametrize("route", VALID)


async def new_pdp(api):
    """Alice writes both records. Bob reads the first, through a group, since position 5."""
    ledger = await api.new_ledger()
    await ledger.apply(
        created("system", "record-1", "record"),
        created("system", "record-2", "record"),
        granted("system", "record-1", "alice", "write"),
        granted("system", "record-1", "group:readers", "read"),
        added("system", "group:readers", "bob"),
        granted("system", "record-2", "alice", "write"),
        created("alice", "notes", "folder"),
    )
    return ledger


@pytest.fixture(scope="module")
async def pdp(api):
    return await new_pdp(api)


async def post(pdp, route, body, **options):
    return await pdp.call("POST", f"access/v1/{route}", body, **options)


async def ask(pdp, route, at=None, **changes):
    return await pdp.ok("POST", f"access/v1/{route}", VALID[route] | changes, at=at)


async def decisions(pdp, items, **top):
    answer = await pdp.ok("POST", "access/v1/evaluations", {"evaluations": items, **top})
    assert answer.keys() == {"evaluations"}
    return [each["decision"] for each in answer["evaluations"]]


@pytest.mark.parametrize(
    ("subject", "action", "allowed"),
    [(ALICE, READ, True), (ALICE, WRITE, True), (BOB, READ, True), (BOB, WRITE, False)],
)
async def test_a_decision_is_what_check_says_every_time(pdp, subject, action, allowed):
    for _ in range(3):
        assert await ask(pdp, "evaluation", subject=subject, action=action) == {"decision": allowed}


@every_route
async def test_context_properties_and_unknown_fields_change_nothing(pdp, route):
    extras = {"properties": {"role": "admin", "deep": [{}]}, "later": 1}
    decorated = {field: entity | extras for field, entity in VALID[route].items()}
    context = {"time": "2020-01-01T10:00-07:00", "at": 0}
    assert await ask(pdp, route) == ANSWERS[route]
    assert await ask(pdp, route, **decorated, context=context, novel={"x": True}) == ANSWERS[route]


@every_route
async def test_a_field_that_is_missing_or_of_the_wrong_type_is_a_400_that_names_it(pdp, route):
    valid = VALID[route]
    for field, entity in valid.items():
        faults = [(field, {k: v for k, v in valid.items() if k != field}), (field, valid | {field: "text"})]
        for key in entity:
            without = {k: v for k, v in entity.items() if k != key}
            faults += [(f"{field}.{key}", valid | {field: each}) for each in (without, entity | {key: 123})]
        for name, body in faults:
            reply = await post(pdp, route, body)
            assert (reply.status, reply.body.decode().partition(":")[0]) == (400, name)


@every_route
async def test_a_body_that_is_not_a_json_object_is_a_400_in_plain_text(pdp, route):
    replies = [await post(pdp, route, body) for body in (b"", b'{"subject":', b"[]", b"\xff")]
    replies.append(await post(pdp, route, VALID[route], headers={"Content-Type": "text/plain"}))
    assert {(r.status, r.headers["Content-Type"]) for r in replies} == {(400, "text/plain; charset=utf-8")}


@every_route
async def test_the_requests_id_comes_back_with_answers_and_errors(pdp, route):
    headers = {"X-Request-ID": "gateway 7/é"}
    replies = [
        await post(pdp, route, VALID[route], headers=headers),
        await post(pdp, route, {}, headers=headers),
        await post(pdp.using(None), route, VALID[route], headers=headers),
    ]
    assert [reply.status for reply in replies] == [200, 400, 401]
    assert {reply.headers["X-Request-ID"] for reply in replies} == {"gateway 7/é"}
    assert replies[2].headers["WWW-Authenticate"] == "Bearer"


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"subject": {"type": "service", "id": "alice"}}, "subject.type: expected user or anonymous"),
        ({"action": {"name": "can_fly"}}, "action: 'can_fly' is not one of"),
        ({"resource": {"type": "folder", "id": "record-1"}}, "resource.type: is 'record', not 'folder'"),
        ({"resource": {"type": "record", "id": ""}}, "resource.id: is empty"),
    ],
)
async def test_a_question_that_makes_no_sense_here_is_denied_with_the_reason(pdp, change, reason):
    answer = await ask(pdp, "evaluation", **change)
    assert answer["decision"] is False
    assert answer["context"]["reason"].startswith(reason)


async def test_an_item_takes_whole_entities_from_the_top_and_answers_keep_their_order(pdp):
    items = [{}, {"action": WRITE}, {"subject": ALICE, "action": WRITE, "context": {}}, {"resource": SECOND}]
    assert await decisions(pdp, items, subject=BOB, action=READ, resource=FIRST) == [True, False, True, False]
    assert await decisions(pdp, [VALID["evaluation"]]) == [True]


async def test_a_bad_item_is_denied_alone(pdp):
    items = [{}, {"resource": {"id": "record-1"}}, 5, {"resource": FIRST}]
    body = {"subject": ALICE, "action": READ, "evaluations": items}
    *bad, good = (await pdp.ok("POST", "access/v1/evaluations", body))["evaluations"]
    assert good == {"decision": True}
    assert [(each["decision"], each["context"]["error"]) for each in bad] == [
        (False, {"status": 400, "message": "evaluations[0].resource: is missing"}),
        (False, {"status": 400, "message": "evaluations[1].resource.type: is missing"}),
        (False, {"status": 400, "message": "evaluations[2]: expected object, got int"}),
    ]


async def test_an_empty_batch_is_a_single_evaluation_and_a_huge_one_is_refused(pdp):
    assert await ask(pdp, "evaluations", evaluations=[]) == {"decision": True}
    assert (await post(pdp, "evaluations", {"evaluations": [{}] * 10_001})).status == 413


@pytest.mark.parametrize(
    ("semantic", "expected"),
    [
        ("execute_all", [True, False, True]),
        ("deny_on_first_deny", [True, False]),
        ("permit_on_first_permit", [True]),
    ],
)
async def test_a_semantic_ends_the_answers_at_the_deciding_item(pdp, semantic, expected):
    items, options = [{"action": each} for each in (READ, WRITE, READ)], {"evaluations_semantic": semantic}
    assert await decisions(pdp, items, subject=BOB, resource=FIRST, options=options) == expected


async def test_a_search_ignores_the_id_of_what_it_searches_for(pdp):
    assert await ask(pdp, "search/subject", subject=ALICE) == ANSWERS["search/subject"]
    assert await ask(pdp, "search/resource", resource=FIRST) == ANSWERS["search/resource"]


@pytest.mark.parametrize("route", SEARCHES)
async def test_an_unknown_type_id_or_action_finds_nothing(pdp, route):
    for field, entity in VALID[route].items():
        for key in entity:
            for word in ("spaceship", "", "\0"):
                assert (await ask(pdp, route, **{field: entity | {key: word}}))["results"] == []


@pytest.mark.parametrize("route", SEARCHES)
async def test_a_page_token_alone_continues_a_search(pdp, route):
    none = await ask(pdp, route, page={"limit": 0})
    first = await ask(pdp, route, page={"limit": 1, "token": none["page"]["next_token"]})
    last = await ask(pdp, route, page={"token": first["page"]["next_token"]})
    assert [len(each["results"]) for each in (none, first, last)] == [0, 1, 1]
    assert first["results"] + last["results"] == ANSWERS[route]["results"]
    assert last["page"] == {"next_token": "", "count": 1}

    other = {"resource": SECOND} if "id" in VALID[route]["resource"] else {"subject": BOB}
    for change in ({"page": {"token": first["page"]["next_token"]}, **other}, {"page": {"token": "1.x"}}):
        assert (await post(pdp, route, VALID[route] | change)).status == 400


async def test_a_subject_search_says_when_strangers_are_allowed_too(api):
    pdp = await new_pdp(api)
    await pdp.apply(granted("system", "record-1", "everyone", "read"))
    assert (await ask(pdp, "search/subject"))["context"] == {"open_to": "everyone"}
    assert await ask(pdp, "evaluation", subject={"type": "anonymous", "id": "-"}) == {"decision": True}


async def test_at_asks_about_the_past(pdp):
    assert await ask(pdp, "evaluation", at=4, subject=BOB) == {"decision": False}
    assert await ask(pdp, "evaluation", at=5, subject=BOB) == {"decision": True}
    assert await ask(pdp, "search/subject", at=4) == {"results": [ALICE]}
    assert (await post(pdp, "evaluation", VALID["evaluation"], at="soon")).status == 400


async def test_the_scope_check_decides_but_does_not_list(pdp):
    checker = await pdp.with_new_token("check")
    statuses = {route: (await post(checker, route, body)).status for route, body in VALID.items()}
    assert statuses == dict.fromkeys(VALID, 200) | {"search/subject": 403, "search/resource": 403}


async def test_a_token_bound_to_a_user_learns_only_about_that_user(api):
    pdp = await new_pdp(api)
    bob = await pdp.with_new_token("audit", user="user:bob")
    for route in ("evaluation", "search/resource", "search/action"):
        assert (await post(bob, route, VALID[route] | {"subject": ALICE})).status == 403
    assert await decisions(bob, [{"subject": ALICE}, {"subject": BOB}], action=READ, resource=FIRST) == [
        False,
        True,
    ]
    assert await ask(bob, "search/subject") == {"results": [BOB]}

    await pdp.apply(revoked("system", "record-1", "group:readers"))
    for route in ("evaluation", "search/subject", "search/action"):
        hidden, missing = ({"type": "guess", "id": id} for id in ("record-1", "record-9"))
        answers = [await ask(bob, route, at=5, subject=BOB, resource=each) for each in (hidden, missing)]
        assert answers[0] == answers[1]


async def test_the_metadata_has_the_configured_urls_whatever_the_host(api, pdp):
    path = f"/.well-known/authzen-configuration{pdp.base}"
    metadata = await api.using(None).get(path, headers={"Host": "elsewhere.example"})
    assert metadata == await pdp.get(".well-known/authzen-configuration")
    assert metadata.pop("policy_decision_point") == api.url + pdp.base
    assert sorted(metadata.values()) == sorted(f"{api.url}{pdp.base}/access/v1/{route}" for route in VALID)
