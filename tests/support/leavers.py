"""A small office, and a list of its leavers with one of each kind of finding."""

from tests.support.api import added, created, deleted, granted, updated
from tests.support.feeds import day

LIST = """Name,Email,Last day
"Lee, Ann",,5 Jan 2025
Bo Ek,bo@example.com,5 Jan 2025
u3,,5 Jan 2025
Cy Ray,,5 Jan 2025
=SUM(1),,5 Jan 2025
u4,,9999-12-31
"""


async def office(api):
    ledger = await api.new_ledger(mode="record")
    await ledger.apply(
        created("system", "top", owner="u4", occurred_at=day(0)),
        created("u4", "plan", parent="top", occurred_at=day(0)),
        granted("u4", "top", "group:lab", "write", occurred_at=day(0)),
        granted("u4", "plan", "authenticated", "read", occurred_at=day(0)),
        granted("u4", "plan", "u3", "read", occurred_at=day(0)),
        *(added("system", "group:lab", user, occurred_at=day(1)) for user in ("u1", "u2")),
        updated("u2", "plan", occurred_at=day(6)),
        deleted("system", "user:u2", occurred_at=day(8)),
    )
    names = [
        {"principal": "user:u1", "name": "Ann Lee", "aliases": ["ann@example.com"]},
        {"principal": "user:u2", "name": "Bo Ek", "aliases": ["bo@example.com"]},
        *({"principal": user, "name": "Cy Ray"} for user in ("user:u3", "user:u4")),
    ]
    await ledger.ok("POST", "names", {"names": names})
    return ledger
