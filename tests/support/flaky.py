"""A proxy in front of a node that fails on cue."""

from contextlib import asynccontextmanager
from dataclasses import dataclass, field

from aiohttp import web

from ledger.api.http.server import listening


@dataclass
class Flaky:
    """Each request takes the next of `faults`, and passes unharmed once there are none left.

    A fault is a coroutine function of the request and of `forward`, which gets the node's answer.
    """

    url: str = ""
    faults: list = field(default_factory=list)
    requests: list = field(default_factory=list)


@asynccontextmanager
async def flaky_proxy(api):
    proxy = Flaky()

    async def handle(request):
        proxy.requests.append(request)
        body = await request.read()

        async def forward():
            headers = {name: request.headers[name] for name in ("Authorization", "Content-Type")}
            url = api.url + str(request.rel_url)
            async with api.session.request(request.method, url, data=body or None, headers=headers) as answer:
                content = await answer.read()
                return web.Response(status=answer.status, body=content, content_type=answer.content_type)

        return await (proxy.faults.pop(0)(request, forward) if proxy.faults else forward())

    app = web.Application()
    app.router.add_route("*", "/{path:.*}", handle)
    async with listening(app, "127.0.0.1", 0) as proxy.url:
        yield proxy


async def lose_the_answer(request, forward):
    response = await forward()
    request.transport.abort()
    return response


def answer(status, text="", **headers):
    """The node does not see the request."""

    async def fault(request, forward):
        sent = {name.replace("_", "-"): value for name, value in headers.items()}
        return web.Response(status=status, text=text, headers=sent)

    return fault
