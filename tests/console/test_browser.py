"""The console in real Chromium."""

from playwright.async_api import expect

from ledger.console import sign_in_link
from tests.support.api import created, granted

MARKUP = "<img src=x onerror=\"document.title='run'\"><b>bold</b>"


async def open_console(page, node, ledger):
    token = (await ledger.with_new_token("audit", ledger=ledger.name)).token
    await page.goto(sign_in_link(ledger.url, node.service.signer, token))


def link(page, name):
    return page.get_by_role("link", name=name, exact=True)


async def test_who_could_read_this_on_that_date_and_who_granted_it(page, demo_ledger):
    await page.goto(demo_ledger.url)
    await page.get_by_label("Token").fill(
        (await demo_ledger.with_new_token("audit", ledger=demo_ledger.name)).token
    )
    await page.get_by_role("button", name="Sign in").click()
    for name in ("Resources", "payroll"):
        await link(page, name).click()
    await expect(page.get_by_role("heading", name="3 people can read this")).to_be_visible()
    assert await page.evaluate("document.cookie") == ""

    await page.get_by_label("As of").fill("2024-06-19")
    await page.get_by_role("button", name="Go").click()
    await expect(page.get_by_role("status")).to_contain_text("the past: the end of 19 Jun 2024")
    assert sorted(await page.locator("td:first-child .chip").all_inner_texts()) == [
        *("ada", "ben", "chloe", "dev", "elif", "femi", "grace", "hugo", "iris")
    ]

    await link(page, "elif").click()
    await expect(page.get_by_role("heading", level=1)).to_have_text("elif could read /finance/payroll")
    await page.get_by_role("row", name="staff is allowed").get_by_role("link", name="Entry 138").click()
    await expect(page.get_by_role("heading", level=1)).to_have_text("hugo gave staff read on /finance")
    async with page.expect_download() as download:
        await link(page, "Receipt").click()
    assert (await download.value).suggested_filename == f"{demo_ledger.name}-138.receipt.json"


async def test_the_timeline_follows_live_and_markup_stays_text(page, console_node):
    ledger = await console_node.api.new_ledger()
    await ledger.apply(created("ann", "doc", name=MARKUP))
    await open_console(page, console_node, ledger)
    await link(page, "Timeline").click()
    await expect(page.get_by_role("button", name="Following live")).to_be_visible()

    await ledger.apply(granted("ann", "doc", f"user:{MARKUP}", "read", note=MARKUP))
    await expect(page.locator(".entries .new")).to_contain_text(
        f"ann gave user:{MARKUP} read on doc {MARKUP}"
    )
    await expect(page.locator(".entries > li")).to_have_count(3)
    await expect(page.locator("main img, main b")).to_have_count(0)

    await link(page, "doc").first.click()
    await expect(page.get_by_role("heading", level=1)).to_have_text(MARKUP)
    await expect(page.locator("main img, main b")).to_have_count(0)


async def test_it_works_by_keyboard_on_a_narrow_screen(page, console_node, demo_ledger):
    await page.set_viewport_size({"width": 360, "height": 700})
    await open_console(page, console_node, demo_ledger)
    await page.keyboard.type("/deploy keys\n")
    await page.wait_for_url("**/search?q=deploy+keys")
    for key in ("Tab", "Enter", "Tab", "Tab", "Enter"):  # Skip the header, and pass the download.
        await page.keyboard.press(key)
    await expect(page.get_by_role("heading", level=1)).to_have_text("/engineering/deploy-keys")

    for name in ("Over time", "History", "Overview", "Compare"):
        await link(page, name).click()
        await page.wait_for_load_state()
        assert await page.evaluate("document.documentElement.scrollWidth") <= 360, name
