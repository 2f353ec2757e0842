"""An access review from its opening to its evidence, in real Chromium."""

import re

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer
from playwright.async_api import expect

from ledger.console import sign_in_link
from ledger.model.errors import Tampered
from ledger.service.evidence.file import open_evidence
from tests.support.api import added
from tests.support.evidence import key_of, members
from tests.support.reviews import LAB, Reviewing


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


async def test_a_review_is_opened_decided_carried_out_and_signed_off(page, console_node, tmp_path):
    ledger = await console_node.api.new_ledger()
    await ledger.apply(*LAB, added("system", "role:admin", "pat"))
    pat = await ledger.with_new_token("review", "submit", ledger=ledger.name, user="user:pat")
    await page.goto(sign_in_link(ledger.url, console_node.service.signer, pat.token))
    await page.get_by_role("link", name="Review", exact=True).click()
    await page.get_by_label("Name", exact=True).fill("Lab, Q3")
    await page.get_by_label("Folder").fill("lab")
    await button(page, "Open").click()
    await expect(page.get_by_role("heading", name="6 items")).to_be_visible()

    await page.get_by_label("Note").fill("Left in May")
    await page.keyboard.press("Enter")  # It decides nothing.
    for item in ("dee, row, scan", "cy, membership, staff"):
        await page.get_by_role("checkbox", name=item).check()
    await button(page, "Revoke ticked").click()
    await expect(page.get_by_role("row", name="Left in May")).to_have_count(2)
    await button(page, "Keep: bob, membership, staff").click()
    await button(page, "Keep all 3 undecided").click()
    await button(page, "Carry out 2 revokes").click()
    await expect(page.get_by_text("gone since")).to_have_count(2)
    assert not await ledger.allows("dee", "read", "scan")

    await page.get_by_label("Closing note").fill("All seen")
    await button(page, "Sign off").click()
    await expect(page.get_by_text("signed off")).to_be_visible()
    await expect(page.locator("main button[name=do]")).to_have_count(0)
    (signed,) = (await ledger.get("events", type="review.signed_off"))["events"]
    assert (signed["actor"], signed["note"], signed["revoked"]) == ("user:pat", "All seen", 2)

    link = page.get_by_role("link", name="Evidence", exact=True)
    await expect(link).to_have_count(0)  # Pat's token reads no entry whole.
    review_url = page.url
    auditor = await ledger.with_new_token("audit", ledger=ledger.name)
    await page.context.clear_cookies()
    await page.goto(sign_in_link(ledger.url, console_node.service.signer, auditor.token))
    await page.goto(review_url)
    async with page.expect_download() as download:
        await link.click()
    data = (await (await download.value).path()).read_bytes()
    key = await key_of(ledger)
    assert open_evidence(data, key).statement.summary[0].startswith("Signed off by user:pat at ")
    for index in range(len(data)):
        with pytest.raises(Tampered):
            open_evidence(data[:index] + bytes([data[index] ^ 1]) + data[index + 1 :], key)
    (tmp_path / "evidence.html").write_bytes(members(data)["evidence.html"])
    await page.goto((tmp_path / "evidence.html").as_uri())
    await expect(page.get_by_role("row", name=re.compile("^revoke .* Left in May gone"))).to_have_count(2)


async def test_another_site_cannot_send_a_decision(browser, console_node):
    """The other site is on the console's host, so the browser does send the cookie."""
    ledger = await console_node.api.new_ledger()
    await ledger.apply(*LAB)
    review = await Reviewing.open(ledger)
    target = f"{ledger.url}/ledgers/{ledger.name}/reviews/items?review=1"

    async def lure(request):
        form = (
            f'<form method="post" action="{target}"><button name="do" value="keep rest">Win</button></form>'
        )
        return web.Response(text=form, content_type="text/html")

    app = web.Application()
    app.router.add_get("/", lure)
    async with TestServer(app) as other, await browser.new_context() as context:
        page = await context.new_page()
        await page.goto(sign_in_link(ledger.url, console_node.service.signer, ledger.token))
        await page.goto(str(other.make_url("/")))
        await button(page, "Win").click()
        await expect(page.get_by_role("alert")).to_contain_text("sent from another site")
    assert (await review.get())["totals"]["kept"] == 0
