"""A reverse proxy on loopback that serves a node below a path, and nothing else."""

from contextlib import asynccontextmanager
from dataclasses import replace

import aiohttp
from aiohttp import web
from aiohttp.test_utils import TestServer
from yarl import URL

from tests.support.console import app_with_console
from tests.support.nodes import running_node

_OF_ONE_HOP = ("host", "connection", "content-length", "transfer-encoding")


def _passed_on(headers):
    return [(name, value) for name, value in headers.items() if name.lower() not in _OF_ONE_HOP]


@asynccontextmanager
async def node_below(path, first_node, *, strips=True, relying_party=None):
    """Run a further node of `first_node`'s installation behind the proxy. Give it, and the way through.

    Like nginx as it comes, the proxy replaces `Host` and rewrites no answer.
    """

    async def forward(request):
        target = node.api.url + (request.raw_path.removeprefix(path) if strips else request.raw_path)
        async with session.request(
            request.method,
            URL(target, encoded=True),
            headers=_passed_on(request.headers),
            data=await request.read() or None,
            allow_redirects=False,
        ) as answer:
            body = await answer.read()
            return web.Response(status=answer.status, headers=_passed_on(answer.headers), body=body)

    def app(service):
        service.public_url = str(server.make_url(path))
        return app_with_console(service, relying_party)

    proxy = web.Application()
    proxy.router.add_route("*", path + "{rest:(/.*)?}", forward)
    data_dir = first_node.service.data_dir.path
    async with (
        aiohttp.ClientSession(cookie_jar=aiohttp.DummyCookieJar(), auto_decompress=False) as session,
        TestServer(proxy) as server,
        running_node(first_node.database, data_dir, projector=False, app=app) as node,
    ):
        yield node, replace(node.api, url=node.service.public_url)
