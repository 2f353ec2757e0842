import pytest

from tests.support.api import added
from tests.support.routes import nested_route


def citation(page):
    [link] = [tag["href"] for _, tag in page.tags if tag.get("class") == "button cite"]
    return link


@pytest.mark.parametrize("at", ["6", "2019-12-31"])
async def test_every_page_in_the_past_has_a_link_that_outlasts_late_events(console_node, visitor, at):
    ledger = await nested_route(console_node.api)
    auditor = await visitor(ledger)
    pages = [
        page for page in await auditor.crawl(f"?at={at}") if page.tags and page.url.query.get("at") == at
    ]
    pages = [page for page in pages if page.url.name != "reviews"]  # They are never shown as the past.
    links = {page.url.path.removeprefix(auditor.base): citation(page) for page in pages if page.status == 200}
    assert {"/access", "/timeline", "/members", "/entry"} <= links.keys()
    del links[""]  # Its integrity panel is about the present.
    cited = {link: (await auditor.ok(link)).rows for link in links.values()}
    await ledger.apply(added("hal", "group:lab", "dee", occurred_at="2019-01-01T00:00:00Z"))
    assert {link: (await auditor.ok(link)).rows for link in links.values()} == cited
