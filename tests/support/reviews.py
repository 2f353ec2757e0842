"""A small ledger to review, and a review's routes in a few words."""

from dataclasses import dataclass

from tests.support.api import Api, added, created, granted

LAB = [
    created("ann", "lab"),
    created("system", "data", parent="lab"),
    created("system", "scan", "file", parent="data"),
    created("system", "elsewhere"),
    added("system", "group:staff", "bob"),
    added("system", "group:staff", "cy"),
    added("system", "group:others", "eve"),
    granted("ann", "lab", "group:staff", "write"),
    granted("ann", "scan", "dee", "read"),
    granted("system", "elsewhere", "group:others", "manage"),
]


def told(item):
    """An item as `kind resource principal`."""
    return f"{item['kind']} {item['resource']} {item['principal']}"


@dataclass
class Reviewing:
    ledger: Api
    number: int

    @classmethod
    async def open(cls, ledger, **settings):
        return cls(ledger, (await ledger.ok("POST", "reviews", {"name": "Q3", **settings}))["number"])

    def by(self, other):
        return Reviewing(other, self.number)

    async def get(self):
        return await self.ledger.get(f"reviews/{self.number}")

    async def items(self, **query):
        found = await self.ledger.pages(f"reviews/{self.number}/items", "items", **query)
        return {told(item): item for item in found}

    async def post(self, route, **body):
        return await self.ledger.call("POST", f"reviews/{self.number}/{route}", body)

    async def decide(self, decision, *which, **body):
        """Decide the items that are `told` so, or with none all that are undecided."""
        items = await self.items()
        chosen = {"items": [items[each]["id"] for each in which]} if which else {"matching": {}}
        return await self.post("decisions", decision=decision, **chosen, **body)

    async def finish(self):
        await self.decide("keep")
        assert (await self.post("sign-off")).status == 200
