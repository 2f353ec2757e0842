import aiohttp

from tests.support.evidence import records as evidence_records
from tests.support.leavers import LIST, office


def upload(data, **fields):
    form = aiohttp.FormData(fields)
    form.add_field("file", data, filename="list.csv")
    return form


async def test_an_uploaded_list_is_reported_on_and_its_csv_is_of_the_same_moment(console_node, visitor):
    ledger = await office(console_node.api)
    someone = await visitor(ledger)
    padded = LIST + "\n" * 20_000  # Larger than any other form may be.
    page = await someone.call("POST", "people/leavers", data=upload(padded.encode("utf-16")))
    assert "1 still has access 1 acted after leaving" in page.text
    assert page.rows[0].startswith("Ann Lee u1 Lee, Ann 2025-01-05 still has access")
    assert "3 days, until 9 Jan 2025" in page.rows[1]
    for link in {link for link in page.links if "?" in link}:
        await someone.ok(link)

    await ledger.apply({"type": "resource.deleted", "actor": "system", "resource": "user:u1"})
    action = next(attrs["action"] for tag, attrs in page.tags if ".csv" in attrs.get("action", ""))
    checked = next(attrs["value"] for _, attrs in page.tags if attrs.get("name") == "checked")
    records = (await someone.call("POST", action, data={"checked": checked})).records
    assert [each["status"] for each in records[:3]] == ["has_access", "acted", "clear"]
    signed = await someone.call("POST", action.replace(".csv", ".zip"), data={"checked": checked})
    assert evidence_records(signed.body)[0]["finding"] == "still had access"


async def test_a_doubtful_list_comes_back_with_the_field_to_set_and_stays_text(console_node, visitor):
    someone = await visitor(await office(console_node.api))
    text = "</textarea><b id=x>,01/02/2025"
    page = await someone.call("POST", "people/leavers", data={"list": text})
    assert page.status == 422
    assert "no other date tells; set “Dates”" in page.text
    assert text in page.text
    page = await someone.call("POST", "people/leavers", data={"list": text, "date_order": "dmy"})
    assert page.rows[0].startswith("</textarea><b id=x> 2025-02-01 matches nobody")
    page = await someone.call("POST", "people/leavers", data=upload(LIST.encode(), encoding="klingon"))
    assert page.status == 422


async def test_another_site_or_a_bound_token_gets_no_report(console_node, visitor):
    ledger = await office(console_node.api)
    someone = await visitor(ledger)
    for path in ("people/leavers", "people/leavers.csv"):
        page = await someone.call("POST", path, data={"list": LIST}, headers={"Sec-Fetch-Site": "cross-site"})
        assert page.status == 403
    bound = await visitor(await ledger.with_new_token("audit", ledger=ledger.name, user="user:u1"))
    assert (await bound.call("POST", "people/leavers", data={"list": LIST})).status == 403
    assert "Bo Ek" not in (await bound.ok("search", q="bo")).text


async def test_the_search_finds_a_deleted_user(console_node, visitor):
    someone = await visitor(await office(console_node.api))
    assert (await someone.ok("search", q="bo@example")).rows == ["Bo Ek u2 deleted user"]
    records = (await someone.ok("search.csv", q="bo@example")).records
    assert [(each["id"], each["status"]) for each in records] == [("user:u2", "deleted")]
    assert (await someone.ok("search", q="bo@example", at="2025-01-03")).rows == ["Bo Ek u2 user"]
