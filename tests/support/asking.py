"""Plausible requests for any declared route, about a ledger that holds a generated history."""

import asyncio
import json
import re
from contextlib import suppress
from dataclasses import dataclass, replace

import msgspec

from tests.support.api import Reply, created, granted, updated
from tests.support.feeds import day
from tests.support.histories import GROUPS

_THE_LEDGER = "the one that is asked"


@dataclass(frozen=True)
class Question:
    """One request. `values` has all that was drawn, and `query` the part that is sent as parameters."""

    route: object
    values: dict
    query: dict
    body: object

    def with_query(self, **more):
        return replace(self, query=self.query | more)

    async def put_to(self, ledger):
        values = self.values | {"ledger": ledger.name}
        path = re.sub(r"\{(\w+)[^}]*\}", lambda found: str(values[found[1]]), self.route.path)
        query = self.query | ({"ledger": ledger.name} if self.query.get("ledger") == _THE_LEDGER else {})
        if self.route.media_type != "text/event-stream":
            return await ledger.call(self.route.method, path, self.body, **query)
        return await _first_of_stream(ledger, path, self.query, self.values.get("streamed", 0))


def draw(route, chance, user, resources, actions, size, times=True):
    """Draw a question by `user`. A parameter that no value is listed for here is an error."""
    pick = chance.choice

    def moment():
        return day(chance.uniform(0, size)) if times and chance.random() < 0.5 else chance.randrange(size)

    resource, action = pick(resources), pick(["read", pick(actions)])
    values = {
        **dict.fromkeys(("resource", "subtree", "under"), resource),
        **{name: moment() for name in ("at", "from", "to")},
        **{name: chance.randrange(size) for name in ("position", "after", "before", "through", "known_at")},
        **{name: day(chance.uniform(0, size)) for name in ("since", "until")},
        **dict.fromkeys(("explain", "restate", "late", "atomic", "receipt"), True),
        **dict.fromkeys(("principal", "member", "owner"), user),
        "group": pick(GROUPS),
        "effective": True,
        "action": action,
        "actor": "user:ann",
        "kind": "row" if "{review}" in route.path else "folder",
        "type": "permission.granted",
        "outcome": pick(["applied", "flagged", "refused"]),
        "order": pick(["asc", "desc"]) if "before" in route.query.__struct_fields__ else "asc",
        "edits": False,
        **dict.fromkeys(("event_id", "context")),
        "client": "admin",
        "limit": 3,
        "step": "day",
        "consistency": "fresh",
        "cursor": None,
        "witnessed": None,
        "names": True,
        "subject": "public",
        "ledger": _THE_LEDGER,
        "projection": "none",
        "path": f"{pick(['0', 'entries'])}/000.p/1",
        "id": "0",
        "review": 1,
        "show": "all",
        "text": "",
    }
    fields = msgspec.structs.fields(route.query)
    query = {each.encode_name: values[each.encode_name] for each in fields}
    optional = [each.encode_name for each in fields if not each.required and chance.random() < 0.7]
    query = {name: value for name, value in query.items() if name not in optional and value is not None}
    return Question(route, values, query, _body(route, user, action, resource, chance))


def _body(route, user, action, resource, chance):
    if route.method != "POST":
        return None
    name = user.removeprefix("user:")
    sent = chance.choice(
        [updated(name, resource), granted(name, resource, "cy", "read"), created(name, resource)]
    )
    if "/access/" in route.path:
        subject = {"type": "user", "id": name}
        return {
            "subject": subject,
            "action": {"name": action},
            "resource": {"type": "folder", "id": resource},
        }
    bodies = {
        "checks": {"checks": [{"principal": user, "action": action, "resource": resource}]},
        "submit_events": [sent],
        "report_leavers": (leavers := {"people": [{"names": [user], "last_day": day(2)}] * 2}),
        "get_leavers_evidence": leavers,
        "preview_events": {"events": [sent], "action": "read"},
    }
    return bodies.get(route.operation_id, {})


async def _first_of_stream(ledger, path, query, count):
    params = {name: json.dumps(value) if isinstance(value, bool) else value for name, value in query.items()}
    headers = {"Authorization": f"Bearer {ledger.token}"}
    async with ledger.session.get(ledger.url + path, params=params, headers=headers) as response:
        if response.status != 200:
            return Reply(response.status, await response.json(content_type=None), response.headers)
        items = []
        with suppress(TimeoutError):
            async with asyncio.timeout(30):
                while len(items) < count:
                    if (line := await response.content.readline()).startswith(b"data: "):
                        items.append(json.loads(line[6:]))
        return Reply(200, items, response.headers)
