"""`spans`, `diff` and `preview`, case by case. test_audit_properties.py compares them with brute force."""

import asyncio

import pytest

from ledger.service.queries import spans
from ledger.service.queries.engine import page_cache, scan
from tests.support.api import added, created, granted, revoked
from tests.support.auditing import between, events, ledger_with, pairs, periods, whole_diff

OFFICE = """
    ann created top kind=folder
    ann created doc kind=file parent=top
    ann created web kind=folder
    system added group:lab member=bob
    ann granted top principal=group:lab allow=read
"""
BOB_READS_DOC = {"principal": "user:bob", "action": "read", "resource": "doc"}


@pytest.fixture
async def office(api):
    return await ledger_with(api, OFFICE)


async def diff_of(ledger, start, stop=None, action="read", **filters):
    found = await whole_diff(ledger, action=action, **between(start, stop), **filters)
    return pairs(found["gained"]), pairs(found["lost"])


async def preview(ledger, lines, **query):
    return await ledger.ok("POST", "preview", {"events": events(lines), "action": "read"}, **query)


async def test_a_span_lasts_while_any_route_holds_and_tells_what_opened_and_closed_it(office):
    await office.apply(
        granted("ann", "doc", "bob", "read"),
        *events("system removed group:lab member=bob"),
        revoked("ann", "doc", "bob", note="SEC-1"),
        *events("ann gave top owner=bob"),
    )
    answer = await office.get("spans", **BOB_READS_DOC)
    assert periods(answer) == [(5, 8), (9, None)]
    assert answer["spans"][0]["closed"] == {
        "effective_at": (await office.get("events/8"))["effective_at"],
        "actor": "user:ann",
        "type": "permission.revoked",
        "text": "user:ann took all rights on doc from user:bob",
        "note": "SEC-1",
    }
    assert (answer["existed"], answer["next"], answer["spans"][1]["closed"]) == (True, None, None)


async def test_a_resource_that_never_existed_has_no_spans_and_says_so(office):
    answer = await office.get("spans", **BOB_READS_DOC | {"resource": "dco"})
    assert (answer["spans"], answer["existed"]) == ([], False)


async def test_spans_come_whole_or_in_pages_and_are_never_cut(office, monkeypatch):
    await office.apply(
        *[revoked("ann", "top", "group:lab"), granted("ann", "top", "group:lab", "read")] * 120
    )
    expected = [*((start, start + 1) for start in range(5, 245, 2)), (245, None)]
    assert periods(await office.get("spans", **BOB_READS_DOC)) == expected
    assert periods({"spans": await office.pages("spans", "spans", limit=60, **BOB_READS_DOC)}) == expected
    monkeypatch.setattr(spans, "MAX_UNPAGED_SPANS", 120)
    reply = await office.call("GET", "spans", **BOB_READS_DOC)
    assert (reply.status, reply.detail) == (413, "limit: is needed, since there are over 120 spans")


async def test_a_diff_ends_now_by_default_and_can_run_backwards(office):
    assert await diff_of(office, 4) == (["bob doc", "bob top"], [])
    assert await diff_of(office, 5, 4) == ([], ["bob doc", "bob top"])
    assert await diff_of(office, 5, 5) == ([], [])


async def test_a_diff_takes_times(api):
    ledger = await api.new_ledger()
    await ledger.apply(
        created("ann", "doc", occurred_at="2020-01-01T00:00:00Z"),
        granted("ann", "doc", "bob", "read", occurred_at="2021-01-01T00:00:00Z"),
        granted("ann", "doc", "cy", "read", occurred_at="2022-01-01T00:00:00Z"),
    )
    page = await ledger.get("diff", action="read", **between("2020-06-01T00:00:00Z", "2021-01-01T00:00:00Z"))
    assert (pairs(page["gained"]), page["from"], page["to"]) == (["bob doc"], 1, 2)


async def test_a_newcomer_does_not_gain_what_was_open_to_all_and_loses_it_when_it_closes(office):
    opened = await office.apply(granted("ann", "web", "authenticated", "read"))
    await office.apply(added("system", "group:other", "new"))
    assert await diff_of(office, opened) == ([], [])
    await office.apply(revoked("ann", "web", "authenticated"))
    assert await diff_of(office, opened) == ([], ["bob web", "new web"])


async def test_a_diff_says_what_became_open_to_all_even_if_no_known_user_gains(office):
    start = await office.apply(granted("ann", "web", "authenticated", "read"))
    await office.apply(granted("ann", "web", "everyone", "read"))
    assert await whole_diff(office, action="read", **between(start)) == {
        "gained": [],
        "lost": [],
        "public": [{"resource": "web", "before": "authenticated", "after": "everyone"}],
    }
    assert await diff_of(office, start, principal="anonymous") == (["anonymous web"], [])


async def test_under_covers_what_lies_there_at_either_end(office):
    start = await office.apply(granted("ann", "web", "cy", "read"))
    await office.apply(*events("ann moved doc parent=web"))
    for under in ("top", "web", "doc"):
        assert await diff_of(office, start, under=under) == (["cy doc"], ["bob doc"])
    assert await diff_of(office, start, under="nowhere") == ([], [])


async def test_an_id_that_was_used_again_is_compared_as_check_sees_it(office):
    await office.apply(
        *events("ann deleted doc\ncy created doc kind=file\ncy granted doc principal=bob allow=read")
    )
    assert await diff_of(office, 5) == (["cy doc"], ["ann doc"])


@pytest.mark.parametrize("scan_seconds", [60, -1])
async def test_pages_come_from_two_fixed_positions_while_writes_go_on(office, monkeypatch, scan_seconds):
    monkeypatch.setattr(scan, "SCAN_SECONDS", scan_seconds)
    start = await office.apply(*(created("ann", f"d{number:04}", parent="top") for number in range(1100)))
    await office.apply(revoked("ann", "top", "group:lab"), granted("ann", "top", "cy", "read"))
    found, cursor = [], None
    while True:
        page = await office.get(
            "diff", action="read", under="top", limit=999, cursor=cursor, **between(start)
        )
        found += pairs(page["gained"] + page["lost"])
        await office.apply(granted("ann", "top", f"late{len(found)}", "read"))
        if len(found) > 1500:
            monkeypatch.setattr(page_cache, "_cache", {})  # As on another node.
        if (cursor := page["next"]) is None:
            break
    ids = ["top", "doc", *(f"d{number:04}" for number in range(1100))]
    assert sorted(found) == sorted(f"{user} {id}" for user in ("bob", "cy") for id in ids)


async def test_a_diff_of_a_short_interval_does_not_load_the_rest_of_the_ledger(node):
    ledger = await ledger_with(node.api, OFFICE + "ann granted web principal=everyone allow=read")
    await ledger.apply(*(created("ann", f"d{number}", parent="web") for number in range(1000)))
    start = await ledger.apply(*(added("system", "group:staff", f"u{number}") for number in range(1000)))
    await ledger.apply(added("system", "group:lab", "cy"))
    assert await diff_of(ledger, start) == (["cy doc", "cy top"], [])
    assert node.service.past._cached_facts < 100


@pytest.mark.parametrize(
    ("path", "query", "detail"),
    [
        ("diff", {"action": "read"}, "from: is missing"),
        ("diff", {"action": "read", "from": "yesterday"}, "from: expected a position"),
        ("diff", {"action": "read", "from": 0, "to": 6}, "to: position 6 has not been reached"),
        ("diff", {"action": "fly", "from": 0}, "action: "),
        ("diff", {"action": "read", "from": 0, "principal": "group:lab"}, "principal: expected user:NAME"),
        ("diff", {"action": "read", "from": 0, "under": "a\0"}, "under: holds a NUL"),
        ("diff", {"action": "read", "from": 0, "cursor": "x"}, "cursor: is not the `next`"),
        ("spans", BOB_READS_DOC | {"resource": ""}, "resource: is empty"),
        ("spans", BOB_READS_DOC | {"principal": "bob"}, "principal: expected user:NAME"),
        ("report/holdings", {"action": ""}, "action: "),
        ("report/violations", {"since": "May"}, "since: expected an RFC 3339 time"),
    ],
)
async def test_a_bad_question_names_its_field(office, path, query, detail):
    reply = await office.call("GET", path, **query)
    assert (reply.status, reply.detail[: len(detail)]) == (422, detail)


async def test_a_preview_logs_nothing_and_leaves_out_what_would_be_refused(office):
    lines = "ann granted doc principal=cy allow=read\nbob granted top principal=dee allow=read"
    answer = await preview(office, lines)
    assert [(r["position"], r["outcome"]) for r in answer["results"]] == [(6, "applied"), (7, "refused")]
    assert (pairs(answer["diff"]["gained"]), answer["position"]) == (["cy doc"], 5)
    atomic = await preview(office, lines, atomic=True)
    assert [result["reason"] for result in atomic["results"]] == ["aborted", "forbidden"]
    assert atomic["diff"]["gained"] == []
    assert (await office.size(), await office.allows("cy", "read", "doc")) == (6, False)


async def test_a_preview_knows_the_ids_that_are_logged_and_uses_up_none(office):
    grant = granted("ann", "doc", "cy", "read", id="once")
    await office.ok("POST", "preview", {"events": [grant | {"allow": ["write"]}], "action": "read"})
    await office.apply(grant, revoked("ann", "doc", "cy"))
    answer = await office.ok("POST", "preview", {"events": [grant], "action": "read"})
    assert (answer["results"], answer["diff"]["gained"]) == ([{"position": 6, "outcome": "applied"}], [])
    reply = await office.call("POST", "preview", {"events": [grant | {"note": "x"}], "action": "read"})
    assert (reply.status, reply.detail[:36]) == (422, "events[0].id: 'once' was used before")


async def test_no_reader_sees_what_a_preview_tries(office):
    lines = "ann granted top principal=cy allow=read"
    asked = [ask for _ in range(20) for ask in (preview(office, lines), office.allows("cy", "read", "doc"))]
    answers = await asyncio.gather(*asked)
    assert {len(answer["diff"]["gained"]) for answer in answers[::2]} == {2}
    assert not any(answers[1::2])


async def test_the_pages_of_a_preview_come_from_one_trial_or_are_refused(office, monkeypatch):
    lines = "ann granted top principal=cy allow=read"
    cursor = (await preview(office, lines, limit=1))["diff"]["next"]
    await office.apply(granted("ann", "top", "cy", "read"))
    assert pairs((await preview(office, lines, limit=1, cursor=cursor))["diff"]["gained"]) == ["cy top"]
    monkeypatch.setattr(page_cache, "_cache", {})
    reply = await office.call("POST", "preview", {"events": events(lines), "action": "read"}, cursor=cursor)
    assert (reply.status, reply.detail[:30]) == (409, "cursor: the ledger has changed")


async def test_a_preview_is_checked_like_a_submit_and_needs_the_audit_scope(office):
    async def refusal(scope, event):
        caller = await office.with_new_token(scope)
        reply = await caller.call("POST", "preview", {"events": [event], "action": "read"})
        return reply.status, reply.detail.partition(":")[0]

    assert await refusal("submit", granted("ann", "doc", "cy", "read")) == (403, "Authorization")
    assert await refusal("audit", granted("system", "doc", "cy", "read")) == (403, "events[0].actor")
    assert await refusal("audit", granted("ann", "doc", "cy", "fly")) == (422, "events[0].allow")
    assert await refusal("audit", granted("ann", "doc", "cy", "read", colour=1)) == (422, "events[0].colour")


async def test_the_longest_ids_can_be_paged_through(api):
    ledger, top, user = await api.new_ledger(), '"' * 2048, "user:" + "é" * 1021
    await ledger.apply(created(user, top), created(user, "\\" * 2048, parent=top))
    found = await whole_diff(ledger, action="read", under=top, principal=user, limit=1, **between(0))
    assert [each["resource"] for each in found["gained"]] == [top, "\\" * 2048]
