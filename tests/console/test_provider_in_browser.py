"""Signing in through a provider on another site, in real Chromium, below a path."""

import pytest
from playwright.async_api import expect

from tests.support.identity_provider import running_provider
from tests.support.reverse_proxy import node_below
from tests.support.reviews import LAB, Reviewing

REVIEWERS = {"groups": ["auditors"], "ledgers": ["*"], "scopes": ["review"]}


@pytest.fixture(scope="module")
async def site(console_node):
    async with (
        running_provider() as provider,
        node_below("/audit", console_node, relying_party=provider.relying_party(REVIEWERS)) as (_, api),
    ):
        yield provider, api.url


async def sign_in(page):
    await page.get_by_role("link", name="Sign in through Acme").click()
    await page.get_by_role("link", name="Continue").click()


async def test_a_shared_link_leads_through_the_provider_to_its_page(page, site, demo_ledger):
    _, url = site
    wanted = f"{url}/ledgers/{demo_ledger.name}/access?id=/finance/payroll&at=2024-06-19"
    await page.goto(wanted)
    await sign_in(page)
    await expect(page.get_by_role("heading", name="9 people could read this")).to_be_visible()
    async with page.expect_download() as download:
        await page.get_by_role("link", name="CSV").click()
    assert await (await download.value).failure() is None

    await page.locator(".account summary").click()
    await expect(page.locator(".account")).to_contain_text("You are signed in as ann")
    await page.get_by_role("button", name="Sign out").click()
    await expect(page.get_by_role("heading", name="Sign in")).to_be_visible()
    assert await page.context.cookies() == []


async def test_a_decision_and_a_sign_off_are_logged_under_the_persons_name(page, site, console_node):
    _, url = site
    ledger = await console_node.api.new_ledger()
    await ledger.apply(*LAB)
    review = await Reviewing.open(ledger, under="lab")
    await page.goto(f"{url}/ledgers/{ledger.name}/reviews/items?review={review.number}")
    await sign_in(page)
    await page.get_by_role("button", name="Keep all").click()
    async with page.expect_navigation():
        await page.get_by_role("button", name="Sign off").click()
    signed_off, decided = (await ledger.get("events", order="desc", limit=2))["events"]
    assert [(item["type"], item["actor"]) for item in (decided, signed_off)] == [
        ("review.decided", "user:ann"),
        ("review.signed_off", "user:ann"),
    ]


@pytest.mark.slow
async def test_a_sign_in_that_fails_says_why_and_can_be_tried_again(browser, site, monkeypatch):
    provider, url = site
    async with await browser.new_context() as context:
        page = await context.new_page()
        await page.goto(url)
        for part, changes, words in [
            ("answer", {"state": "another"}, "began in another browser"),
            ("answer", {"error": "access_denied"}, "did not sign you in"),
            ("claims", {"nonce": "another"}, "another sign-in"),
            ("claims", {"groups": []}, "no access"),
        ]:
            with monkeypatch.context() as patch:
                patch.setattr(provider, part, changes)
                await sign_in(page)
                await expect(page.get_by_role("alert")).to_contain_text(words)
        assert not any("session" in cookie["name"] for cookie in await context.cookies())
        await page.get_by_role("link", name="Use another account").click()
        await page.wait_for_url("**prompt=login")
        await page.get_by_role("link", name="Continue").click()
        await expect(page.locator(".account summary")).to_have_text("ann")
