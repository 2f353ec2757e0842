"""The pages and the forms of an access review."""

import pytest

from tests.support.api import added, created, granted
from tests.support.reviews import LAB, Reviewing

ITEMS = "reviews/items"
DEE = "row scan user:dee"


@pytest.fixture
async def review(console_node):
    ledger = await console_node.api.new_ledger()
    await ledger.apply(*LAB)
    return await Reviewing.open(ledger, under="lab", reviewers=["user:pat"])


async def press(someone, do, headers=None, **fields):
    return await someone.call("POST", ITEMS, {"review": 1}, data={"do": do, **fields}, headers=headers)


@pytest.mark.parametrize(
    "headers",
    [{"Sec-Fetch-Site": "cross-site"}, {"Sec-Fetch-Site": "same-site"}, {"Origin": "null"}],
    ids=["cross-site", "same-site", "hidden origin"],
)
async def test_a_form_from_another_site_logs_nothing(review, visitor, headers):
    admin, size = await visitor(review.ledger), await review.ledger.size()
    assert (await press(admin, "keep rest", headers)).status == 403
    assert (await admin.call("POST", "reviews", data={"name": "Q4"}, headers=headers)).status == 403
    assert await review.ledger.size() == size


async def test_an_auditor_sees_a_review_and_cannot_decide_it(review, visitor):
    auditor = await visitor(await review.ledger.with_new_token("audit"))
    page = await auditor.ok(ITEMS, review=1)
    assert len(page.rows) == 5
    assert not any(attributes.get("name") == "do" for _, attributes in page.tags)
    assert (await press(auditor, "keep rest")).status == 403


async def test_a_refused_form_keeps_its_note_and_shows_the_other_decision(review, visitor):
    pat = await visitor(await review.ledger.with_new_token("review", user="user:pat"))
    seen = (await review.get())["last_entry"]
    await review.decide("revoke", DEE, note="Left in May")
    id = (await review.items())[DEE]["id"]
    page = await press(pat, "keep ticked", item=id, note="Still needed", seen=seen)
    assert (page.status, "Left in May" in page.rows[-1]) == (409, True)
    assert {"Still needed", str(seen + 1)} <= {attributes.get("value") for _, attributes in page.tags}
    assert (await press(pat, f"keep {id}", seen=seen + 1)).status == 200
    (record,) = (await pat.ok(f"{ITEMS}.csv", review=1, show="kept")).records
    assert (record["granted_by"], record["decided_by"]) == ("user:ann", "user:pat")


@pytest.mark.parametrize(
    "fields", [{"do": "keep ticked"}, {"do": "burn rest"}, {"do": "keep rest", "seen": "x"}]
)
async def test_a_bad_form_is_explained(review, visitor, fields):
    assert (await press(await visitor(review.ledger), **fields)).status == 422


async def test_a_review_is_opened_of_a_date_and_never_shown_as_the_past(review, visitor):
    admin = await visitor(review.ledger)
    form = {"name": "Then", "under": "lab", "as_of": "#8", "reviewers": "pat, user:sam"}
    page = await admin.call("POST", "reviews", data=form)
    assert (page.status, len(page.rows)) == (200, 4)
    assert (await review.ledger.get("reviews/2"))["reviewers"] == ["user:pat", "user:sam"]
    assert b"looking at the past" not in (await admin.ok("reviews", at=3)).body


async def test_a_report_has_its_total_and_its_csv_says_who_granted_and_when(console_node, visitor):
    ledger = await console_node.api.new_ledger()
    await ledger.apply(
        created("system", "top"),
        created("system", "doc", parent="top"),
        granted("system", "top", "ann", "manage"),
        granted("ann", "top", "group:all", "write"),
        *(added("system", "group:all", f"u{number}") for number in range(60)),
    )
    auditor = await visitor(ledger)
    assert "122 pairs of a person and a resource" in (await auditor.ok("review/holdings", count="all")).text
    record = (await auditor.ok("review/holdings.csv", principal="u0")).records[0]
    assert (record["granted_by"], record["entry"], record["added_entry"]) == ("user:ann", "4", "5")
    assert record["granted_at"] == (await ledger.get("events/4"))["effective_at"]
    position = await ledger.apply(granted("ann", "doc", "authenticated", "read"))
    assert "1 in all" in (await auditor.ok("review/public", count="all")).text
    (record,) = (await auditor.ok("review/public.csv")).records
    assert (record["granted_by"], record["entry"]) == ("user:ann", str(position))
