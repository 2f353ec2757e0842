"""A problem document has the parts of its `detail` as fields, so that no program has to parse it."""

import json

import pytest

from tests.support.api import created, granted, updated

GOOD = created("ann", "doc")
CHECK = {"principal": "user:ann", "action": "read", "resource": "doc"}
NOT_A_RIGHT = "'fly' is not one of read, write, publish, manage"

# The decoder finds the first three faults, and the rules the last.
bad_events = pytest.mark.parametrize(
    ("bad", "field", "cause"),
    [
        ({"type": "resource.updated", "actor": "user:ann"}, "resource", "is missing"),
        (updated("ann", "doc", colour="red"), "colour", "is not a known field"),
        (granted("ann", "doc", "bob", 7), "allow[0]", "expected str, got int"),
        (granted("ann", "doc", "bob", "fly"), "allow", NOT_A_RIGHT),
    ],
)


@pytest.fixture
async def ledger(api):
    return await api.new_ledger()


def facts(reply):
    return {name: reply.body[name] for name in ("index", "field", "cause") if name in reply.body}


@bad_events
async def test_a_bad_event_has_its_index_in_an_array_in_lines_and_in_a_preview(ledger, bad, field, cause):
    lines = f"{json.dumps(GOOD)}\n\n{json.dumps(bad)}\n".encode()
    for reply in (
        await ledger.call("POST", "events", [GOOD, bad]),
        await ledger.call("POST", "events", lines, headers={"Content-Type": "application/x-ndjson"}),
        await ledger.call("POST", "preview", {"events": [GOOD, bad], "action": "read"}),
    ):
        assert facts(reply) == {"index": 1, "field": field, "cause": cause}
        assert reply.detail == f"events[1].{field}: {cause}"


@bad_events
async def test_a_single_event_has_no_index(ledger, bad, field, cause):
    assert facts(await ledger.call("POST", "events", bad)) == {"field": field, "cause": cause}


async def test_an_item_that_is_wrong_as_a_whole_has_no_field(ledger):
    reply = await ledger.call("POST", "events", [7])
    assert facts(reply) == {"index": 0, "cause": "expected object, got int"}


async def test_an_id_that_was_used_for_another_event_has_its_index(ledger):
    await ledger.apply(created("ann", "first", id="once"))
    reply = await ledger.call("POST", "events", [GOOD, created("ann", "second", id="once")])
    assert (reply.body["index"], reply.body["field"]) == (1, "id")


@pytest.mark.parametrize(("field", "value"), [("action", "fly"), ("resource", ""), ("principal", 7)])
async def test_a_bad_check_has_its_index(ledger, field, value):
    reply = await ledger.call("POST", "checks", {"checks": [CHECK, CHECK, CHECK | {field: value}]})
    assert (reply.body["index"], reply.body["field"]) == (2, field)
    assert reply.detail == f"checks[2].{field}: {reply.body['cause']}"


@pytest.mark.parametrize(
    ("method", "path", "field"),
    [
        ("GET", "acl", "resource"),
        ("GET", "acl?resource=doc&att=1", "att"),
        ("GET", "acl?resource=doc&resource=doc", "resource"),
        ("GET", "acl?resource=doc&at=yesterday", "at"),
        ("GET", "acl?resource=gone", "resource"),
        ("GET", "events?limit=0", "limit"),
        ("GET", "events?since=soon", "since"),
        ("GET", "nowhere", "path"),
        ("PUT", "events", "method"),
    ],
)
async def test_a_bad_parameter_path_or_method_is_the_field(ledger, method, path, field):
    reply = await ledger.call(method, path)
    assert facts(reply).keys() == {"field", "cause"}
    assert reply.body["field"] == field
    assert reply.detail == f"{field}: {reply.body['cause']}"


async def test_a_refusal_blames_no_field(ledger):
    reply = await ledger.call("POST", "events", updated("ann", "gone"))
    assert (reply.status, facts(reply)) == (404, {})
