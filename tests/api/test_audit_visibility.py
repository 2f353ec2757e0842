"""The audit questions, asked with a token that is bound to a user."""

import base64

import pytest

from ledger.service.queries.engine import scan
from tests.support.api import created, granted
from tests.support.auditing import between, events, ledger_with, pairs, periods, whole_diff


@pytest.fixture(scope="module")
async def bob(api):
    ledger = await ledger_with(
        api,
        """
        ann created secret kind=folder
        ann created doc kind=file parent=secret
        ann granted secret principal=bob allow=read
        ann granted secret principal=cy allow=read
        ann revoked secret principal=bob
        ann granted doc principal=bob allow=read
        ann created old kind=file
        ann granted old principal=everyone allow=read
        ann deleted old
        bob created old kind=file
        """,
    )
    await ledger.submit(*events("cy deleted secret\ncy deleted doc"))
    return await ledger.with_new_token("audit", ledger=ledger.name, user="user:bob")


def spans_of(resource, user="user:bob"):
    return {"principal": user, "action": "read", "resource": resource}


async def test_it_asks_only_about_its_user(bob):
    for path, query in [
        ("spans", spans_of("doc", "user:cy")),
        ("diff", {"action": "read", "from": 0, "principal": "user:cy"}),
        ("report/holdings", {"principal": "user:cy"}),
        ("report/unmanaged", {}),
    ]:
        assert (await bob.call("GET", path, **query)).status == 403, path


async def test_spans_of_what_is_unreadable_now_answer_as_for_what_is_missing(bob):
    for resource in ("secret", "missing"):
        reply = await bob.call("GET", "spans", **spans_of(resource))
        assert (reply.status, reply.detail) == (404, f"resource: there is no {resource!r}")


async def test_a_span_keeps_quiet_about_an_entry_that_the_user_may_not_see(api):
    lines = "ann created top kind=folder\nann created doc kind=file parent=top\nann gave top owner=bob"
    ledger = await ledger_with(
        api, f"{lines}\nbob gave top owner=cy\ncy granted doc principal=bob allow=read"
    )
    bob = await ledger.with_new_token("audit", ledger=ledger.name, user="user:bob")
    answer = await bob.get("spans", **spans_of("doc"))
    assert periods(answer) == [(3, 4), (5, None)]
    assert list(answer["spans"][0]["opened"]) == ["effective_at"]


async def test_creating_an_id_again_gives_no_view_of_what_had_it_before(bob):
    assert periods(await bob.get("spans", **spans_of("old"))) == [(10, None)]
    assert (await bob.get("diff", action="read", **between(7, 8)))["gained"] == []
    assert (await bob.get("report/public", at=8))["public"] == []


async def test_a_diff_has_only_the_users_own_changes_on_what_the_user_reads_now(bob):
    found = await whole_diff(bob, action="read", **between(0, 4))
    assert (pairs(found["gained"]), found["lost"], found["public"]) == (["bob doc"], [], [])
    assert (await bob.get("diff", action="read", under="secret", **between(0)))["gained"] == []


async def test_a_report_names_nothing_unreadable(bob):
    (held,) = (await bob.get("report/holdings", at=4))["holdings"]
    assert (held["resource"], held["user"], held["route"]) == ("doc", "user:bob", "(hidden)")
    assert "secret" not in str(held)
    assert (await bob.get("report/holdings", under="secret"))["holdings"] == []
    assert [item["resource"] for item in (await bob.get("report/violations"))["events"]] == ["doc"]


async def test_no_cursor_names_anything_unreadable(api, monkeypatch):
    monkeypatch.setattr(scan, "SCAN_SECONDS", -1)
    ledger = await api.new_ledger()
    await ledger.apply(
        *(created("ann" if n % 9 else "bob", f"{n:02}{'secret' * bool(n % 9)}") for n in range(40))
    )
    bob = await ledger.with_new_token("audit", ledger=ledger.name, user="user:bob")
    for path, query in [
        ("diff", {"action": "read", "from": 0}),
        ("report/public", {}),
        ("report/holdings", {}),
    ]:
        cursor = None
        while cursor := (await bob.get(path, cursor=cursor, **query))["next"]:
            assert b"secret" not in base64.urlsafe_b64decode(cursor + "==")


async def test_a_preview_acts_as_the_user_and_shows_only_the_users_own_changes(bob):
    body = {"events": events("bob gave old owner=cy\nbob deleted secret"), "action": "read"}
    answer = await bob.ok("POST", "preview", body)
    assert [result.get("reason") for result in answer["results"]] == [None, "not_found"]
    assert (answer["diff"]["gained"], pairs(answer["diff"]["lost"])) == ([], ["bob old"])
    body["events"] = [granted("ann", "secret", "bob", "read")]
    assert (await bob.call("POST", "preview", body)).status == 403
