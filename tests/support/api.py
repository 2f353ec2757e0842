"""Plain HTTP for tests, with nothing of the product's own client in between."""

import json
import secrets
from dataclasses import dataclass, replace
from typing import Any

import aiohttp


@dataclass
class Reply:
    status: int
    body: Any
    headers: Any

    @property
    def detail(self):
        return self.body["detail"]


@dataclass
class Api:
    """An HTTP client of one node, with one token.

    Paths are relative to `base`, which for a ledger is /v1/ledgers/NAME.
    """

    session: aiohttp.ClientSession
    url: str
    token: str | None
    base: str = ""

    @property
    def name(self):
        return self.base.rpartition("/")[2]

    async def call(self, method, path, body=None, *, headers=None, **query):
        sent = {"Content-Type": "application/json"} | (headers or {})
        if self.token is not None:
            sent.setdefault("Authorization", f"Bearer {self.token}")
        data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
        params = {
            key: str(value).lower() if isinstance(value, bool) else value
            for key, value in query.items()
            if value is not None
        }
        target = self.url + (path if path.startswith("/") else f"{self.base}/{path}".rstrip("/"))
        payload = None if data is None else aiohttp.BytesPayload(data) if len(data) < 2**20 else _chunks(data)
        async with self.session.request(
            method, target, data=payload, params=params, headers=sent
        ) as response:
            content = await response.read()
            is_json = content and response.content_type.endswith(("/json", "+json"))
            return Reply(response.status, json.loads(content) if is_json else content, response.headers)

    async def ok(self, method, path, body=None, **query):
        reply = await self.call(method, path, body, **query)
        assert reply.status < 300, (reply.status, reply.body)
        return reply.body

    async def get(self, path="", **query):
        return await self.ok("GET", path, **query)

    async def pages(self, path, key, **query):
        items = []
        cursor = None
        while True:
            page = await self.get(path, cursor=cursor, **query)
            items += page[key]
            if (cursor := page["next"]) is None:
                return items

    async def new_ledger(self, name=None, **settings):
        name = name or f"t-{secrets.token_hex(6)}"
        await self.ok("POST", "/v1/ledgers", {"name": name, **settings})
        return self.ledger(name)

    def ledger(self, name):
        return replace(self, base=f"/v1/ledgers/{name}")

    def using(self, token):
        return replace(self, token=token)

    async def with_new_token(self, *scopes, **limits):
        return self.using(
            (await self.ok("POST", "/v1/tokens", {"name": "test", "scopes": scopes, **limits}))["token"]
        )

    async def submit(self, *events, **query):
        """Send the events as one batch and return their results."""
        return (await self.ok("POST", "events", list(events), **query))["results"]

    async def apply(self, *events):
        """Send events that must all change the state, and return the last position."""
        results = await self.submit(*events)
        assert all(result["outcome"] != "refused" for result in results), results
        return results[-1]["position"]

    async def allows(self, user, action, resource, **query):
        answer = await self.get("check", principal=principal(user), action=action, resource=resource, **query)
        return answer["allowed"]

    async def size(self):
        return (await self.get())["size"]


async def _chunks(data):
    for start in range(0, len(data), 2**18):
        yield data[start : start + 2**18]


def principal(name):
    """Return a principal's id, taking a bare name for a user."""
    return (
        name
        if ":" in name or name in ("system", "anonymous", "authenticated", "everyone")
        else f"user:{name}"
    )


def event(type, actor, **fields):
    for key in fields.keys() & {"principal", "owner", "member"}:
        fields[key] = principal(fields[key])
    return {"type": type, "actor": principal(actor), **fields}


def created(actor, resource, kind="folder", **fields):
    return event("resource.created", actor, resource=resource, kind=kind, **fields)


def granted(actor, resource, principal, *allow, **fields):
    return event("permission.granted", actor, resource=resource, principal=principal, allow=allow, **fields)


def revoked(actor, resource, principal, **fields):
    return event("permission.revoked", actor, resource=resource, principal=principal, **fields)


def updated(actor, resource, **fields):
    return event("resource.updated", actor, resource=resource, **fields)


def deleted(actor, resource, **fields):
    return event("resource.deleted", actor, resource=resource, **fields)


def added(actor, group, member, **fields):
    return event("member.added", actor, group=group, member=member, **fields)
