"""The console over plain HTTP: a visitor who keeps a cookie, and pages taken apart."""

import csv
import io
from collections import deque
from dataclasses import dataclass
from html.parser import HTMLParser

import aiohttp
from yarl import URL

from ledger.api.app import create_app
from ledger.console import add_console


def app_with_console(service, relying_party=None):
    app = create_app(service)
    add_console(app, relying_party)
    return app


class Page(HTMLParser):
    """A response of the console, parsed.

    `text` is what stands in <main>, and `rows` has the text of each table row or entry there.
    """

    def __init__(self, response, body):
        super().__init__()
        self.status = response.status
        self.headers = response.headers
        self.url = response.url
        self.body = body
        self.tags = []
        self.links = []
        self.rows = []
        self._words = []
        self._row_start = None
        self._in_main = False
        if response.content_type == "text/html":
            self.feed(body.decode())
        self.text = self._since(0)

    @property
    def records(self):
        return list(csv.DictReader(io.StringIO(self.body.decode("utf-8-sig"), newline="")))

    def handle_starttag(self, tag, attrs):
        attrs = dict(attrs)
        self.tags.append((tag, attrs))
        self._in_main |= tag == "main"
        if tag == "a" and attrs.get("href", "").startswith("/"):
            self.links.append(attrs["href"])
        if tag == "tr" or (tag == "li" and attrs.get("class") in ("applied", "flagged", "refused")):
            self._row_start = tag, len(self._words)
        if tag == "th":
            self._row_start = None
        if tag in ("td", "li", "p", "dt", "dd") or attrs.get("class", "").startswith("chip"):
            self._words.append(" ")

    def handle_endtag(self, tag):
        self._in_main &= tag != "main"
        if self._row_start and tag == self._row_start[0]:
            self.rows.append(self._since(self._row_start[1]))
            self._row_start = None

    def handle_data(self, data):
        if self._in_main:
            self._words.append(data)

    def _since(self, start):
        return " ".join("".join(self._words[start:]).split())


@dataclass
class Visitor:
    """An HTTP client of the console that keeps its cookie.

    Paths are relative to `base`, which for a ledger is /ledgers/NAME.
    """

    session: aiohttp.ClientSession
    url: str
    base: str = ""

    async def call(self, method, path, query=None, **options):
        target = URL(self.url + (path if path.startswith("/") else f"{self.base}/{path}"), encoded=True)
        async with self.session.request(method, target, params=query, **options) as response:
            return Page(response, await response.read())

    async def get(self, path="", **query):
        return await self.call("GET", path, query)

    async def ok(self, path="", **query):
        page = await self.get(path, **query)
        assert page.status == 200, (page.status, page.text)
        return page

    async def sign_in(self, token, *, next="", **options):
        return await self.call("POST", "/sign-in", data={"token": token, "next": next}, **options)

    async def crawl(self, *starts, each=1):
        """Follow the links within the ledger, `each` of those that differ only in their values."""
        waiting = deque(f"{self.base}{start}" for start in starts)
        followed = {}
        pages = []
        while waiting:
            link = waiting.popleft()
            url = URL(link, encoded=True)
            alike = followed.setdefault(
                (url.path, "at" in url.query, url.query.get("id", "")[:5] == "group"), set()
            )
            if url.path.startswith(self.base) and link not in alike and len(alike) < each:
                alike.add(link)
                page = await self.get(link)
                pages.append(page)
                waiting += page.links
        return pages
