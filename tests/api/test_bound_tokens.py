"""A token that is bound to a user: here always bob's."""

import pytest

from tests.support.api import created, deleted, event, granted, revoked, updated


@pytest.fixture
async def ledger(api):
    ledger = await api.new_ledger(mode="record")
    await ledger.apply(
        created("ann", "secret-folder"),
        created("ann", "shared", parent="secret-folder"),
        granted("ann", "secret-folder", "secret-reader", "read"),
        granted("ann", "shared", "bob", "read"),
    )
    return ledger


@pytest.fixture
async def bob(ledger):
    return await ledger.with_new_token("submit", "audit", user="user:bob")


async def test_it_acts_only_as_its_user_and_only_now(ledger, bob):
    for sent in (updated("ann", "shared"), created("bob", "mine", occurred_at="2020-01-01T00:00:00Z")):
        assert (await bob.call("POST", "events", sent)).status == 403
    assert await ledger.size() == 5


async def test_its_events_are_enforced_in_record_mode(bob):
    reply = await bob.call("POST", "events", granted("bob", "shared", "bob", "manage"))
    assert (reply.status, reply.body["outcome"]) == (403, "refused")
    assert "secret" not in reply.detail


async def test_it_asks_only_about_its_user(bob):
    asked = {"principal": "user:ann", "action": "read"}
    assert (await bob.call("GET", "check", resource="shared", **asked)).status == 403
    assert (await bob.call("POST", "checks", {"checks": [asked | {"resource": "shared"}]})).status == 403
    assert (await bob.call("GET", "what", **asked)).status == 403
    assert (await bob.get("who", resource="shared", action="read"))["users"] == ["user:bob"]
    assert (await bob.ledger("system").call("GET", "events")).status == 403


async def test_an_unreadable_resource_answers_exactly_as_a_missing_one(bob):
    async def answers(resource):
        replies = [
            await bob.call("GET", "acl", resource=resource),
            await bob.call("GET", "who", resource=resource, action="read"),
            await bob.call(
                "GET", "check", resource=resource, principal="user:bob", action="read", explain=True
            ),
            await bob.call("GET", "what", under=resource, principal="user:bob", action="read"),
            await bob.call("POST", "events", updated("bob", resource)),
            await bob.call("POST", "events", created("bob", "child", parent=resource)),
        ]
        return [(r.status, str(r.body | {"position": 0}).replace(resource, "R")) for r in replies]

    hidden = await answers("secret-folder")
    assert hidden == await answers("never-was")
    assert [status for status, _ in hidden] == [404, 404, 200, 200, 404, 404]


async def test_nothing_it_reads_names_a_hidden_parent(bob):
    answers = [await bob.get("acl", resource="shared"), await bob.get("events")]
    for action in ("read", "write", "delete"):
        answers.append(
            await bob.get("check", principal="user:bob", action=action, resource="shared", explain=True)
        )
    assert "secret" not in str(answers)


async def test_what_it_may_not_read_now_it_cannot_ask_about_in_the_past(ledger, bob):
    assert await bob.allows("bob", "read", "shared", at=4)
    await ledger.apply(revoked("ann", "shared", "bob"))
    assert not await bob.allows("bob", "read", "shared", at=4)
    assert (await bob.call("GET", "acl", resource="shared", at=4)).status == 404
    assert await bob.pages("what", "resources", principal="user:bob", action="read", at=4) == []


async def test_taking_a_deleted_id_shows_nothing_of_its_earlier_life(ledger, bob):
    await ledger.apply(deleted("ann", "secret-folder", recursive=True))
    await bob.apply(created("bob", "secret-folder"))
    assert (await bob.call("GET", "acl", resource="secret-folder", at=3)).status == 404
    assert [item["actor"] for item in await bob.pages("events", "events", resource="secret-folder")] == [
        "user:bob"
    ]


async def test_without_read_acl_it_sees_its_own_row_alone(api):
    ledger = await api.new_ledger(rules="enonic")
    rows = [{"principal": f"user:{user}", "allow": ["read"]} for user in ("bob", "cy")]
    await ledger.apply(created("system", "site"), event("acl.replaced", "system", resource="site", acl=rows))
    bob = await ledger.with_new_token("audit", user="user:bob")
    assert [row["principal"] for row in (await bob.get("acl", resource="site"))["acl"]] == ["user:bob"]
    await ledger.apply(granted("system", "site", "bob", "read_permissions"))
    assert [row["principal"] for row in (await bob.get("acl", resource="site"))["acl"]] == [
        "user:bob",
        "user:cy",
    ]


async def test_it_gets_no_receipt_that_would_name_a_hidden_ancestor(api):
    ledger = await api.new_ledger(rules="enonic")
    await ledger.apply(
        created("system", "secret-site"),
        created("system", "page", parent="secret-site"),
        granted("system", "secret-site", "bob", "write_permissions"),
    )
    bob = await ledger.with_new_token("submit", user="user:bob")
    stop_inheriting = event("inheritance.changed", "bob", resource="page", inherit=False)
    results = await bob.submit(stop_inheriting, granted("bob", "page", "bob", "read"), receipt=True)
    assert [(result["outcome"], "receipt" in result) for result in results] == [
        ("applied", False),
        ("applied", True),
    ]
