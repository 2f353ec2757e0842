"""The console below a path. In a template, make links with `ctx.url`, or outside a ledger with `site_url`."""

import re
from dataclasses import replace
from importlib.resources import files

import pytest
from yarl import URL

from ledger.client import AsyncClient
from ledger.console.pages import PAGES
from tests.support.reverse_proxy import node_below
from tests.support.reviews import LAB, Reviewing

URL_ATTRIBUTES = ("href", "src", "action", "formaction", "data-follow")


@pytest.fixture(scope="module")
async def below(console_node):
    async with node_below("/audit", console_node) as (node, api):
        yield node, api


async def test_no_link_form_or_file_leaves_the_path(below, demo_ledger, visitor):
    _, api = below
    auditor = await visitor(api.ledger(demo_ledger.name))
    auditor.url = str(URL(api.url).origin())
    auditor.base = f"/audit{auditor.base}"
    pages = await auditor.crawl("", "/search?q=payroll")
    reviewed = await api.new_ledger()
    await reviewed.apply(*LAB)
    await Reviewing.open(reviewed)
    pages += await replace(auditor, base=f"/audit/ledgers/{reviewed.name}/reviews").crawl("")
    assert {"/".join(page.url.parts[4:]) for page in pages} >= {page.path for page in PAGES}
    pages += [await auditor.ok(path) for path in ("/audit", "/audit/ledgers", "/audit/sign-in", "")]
    assert all(page.status == 200 or (page.status == 404 and page.tags) for page in pages)
    pages += [await auditor.get(path) for path in ("nowhere", "/audit/ledgers/none")]

    urls = {tag[name] for page in pages for _, tag in page.tags for name in URL_ATTRIBUTES if name in tag}
    assert [url for url in urls if not url.startswith(("/audit/", "#"))] == []
    assert {(await auditor.get(url)).status for url in urls if "/static/" in url} == {200}


def test_no_template_or_script_names_a_path_from_the_root():
    """This also covers what a crawl does not reach, such as the page after a form."""
    rooted = re.compile(rf"""(\b({"|".join(URL_ATTRIBUTES)})=|\b(url|fetch|URL)\()["'`]?(\{{\{{ *["'])?/""")
    sources = [
        *(files("ledger.console") / "templates").iterdir(),
        *(files("ledger.console") / "static").iterdir(),
    ]
    assert [source.name for source in sources if rooted.search(source.read_text())] == []


@pytest.mark.parametrize(("path", "strips"), [("/it/audit", False), ("/ledgers", True)])
async def test_a_shared_link_leads_through_sign_in_and_out(console_node, demo_ledger, visitor, path, strips):
    async with node_below(path, console_node, strips=strips) as (_, api):
        someone = await visitor(api.ledger(demo_ledger.name).using(None))
        door = await someone.ok("access", id="/finance/payroll", at="2024-06-19")
        assert door.url.path == f"{path}/sign-in"
        own_form = {"Origin": str(URL(api.url).origin())}
        page = await someone.sign_in(api.token, next=door.url.query["next"], headers=own_form)
        assert "9 people could read this" in page.text
        assert [cookie["path"] for cookie in someone.session.cookie_jar] == [path]
        assert (await someone.call("POST", "/sign-out", headers=own_form)).url.path == f"{path}/sign-in"
        assert list(someone.session.cookie_jar) == []


async def test_the_console_still_works_without_the_proxy(below, demo_ledger, visitor):
    node, _ = below
    someone = await visitor(node.api.using(None))
    page = await someone.sign_in(node.api.token, next=f"/ledgers/{demo_ledger.name}/people")
    assert (page.status, page.url.path) == (200, f"/audit/ledgers/{demo_ledger.name}/people")


async def test_the_api_and_its_client_work_below_the_path(below):
    node, api = below
    created = await api.call("POST", "/v1/ledgers", {"name": "below"})
    assert created.headers["Location"] == "/audit/v1/ledgers/below"
    assert (await api.get("/openapi.json"))["servers"] == [{"url": "/audit"}]
    metadata = await node.api.get("/.well-known/authzen-configuration/audit/v1/ledgers/below")
    assert metadata["policy_decision_point"] == f"{api.url}/v1/ledgers/below"
    async with AsyncClient(f"{api.url}/", api.token) as client:
        assert (await client.ledger("below").info()).size == 1
