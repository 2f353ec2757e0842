"""Downloads in HTTP/1.0, which is what nginx speaks to a node by default."""

import aiohttp
import pytest

from ledger.model.errors import Unavailable
from ledger.service.queries import history
from tests.support.api import created
from tests.support.console import Visitor


@pytest.fixture(scope="module")
async def long_ledger(console_node):
    ledger = await console_node.api.new_ledger()
    await ledger.apply(*(created("ann", f"{number}") for number in range(1000)))
    return ledger


@pytest.fixture
async def behind_nginx(long_ledger, visitor):
    auditor = await visitor(long_ledger)
    options = {"version": aiohttp.HttpVersion10, "cookie_jar": auditor.session.cookie_jar}
    async with aiohttp.ClientSession(**options) as session:
        yield Visitor(session, auditor.url, auditor.base)


async def test_a_download_states_its_length_so_that_a_broken_connection_shows(behind_nginx):
    page = await behind_nginx.ok("timeline.csv")
    assert (len(page.records), page.headers["Content-Length"]) == (1001, str(len(page.body)))


async def test_a_download_that_fails_half_way_is_an_error_and_no_file(behind_nginx, monkeypatch):
    events = history.events

    async def first_page_only(*arguments, cursor=None, **options):
        if cursor is not None:
            raise Unavailable("database: gone")
        return await events(*arguments, **options)

    monkeypatch.setattr(history, "events", first_page_only)
    page = await behind_nginx.get("timeline.csv")
    assert (page.status, "Content-Disposition" in page.headers) == (503, False)
