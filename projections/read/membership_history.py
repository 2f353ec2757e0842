"""Who has ever been within a group. It narrows down whom to ask about, and decides nothing."""

from collections.abc import Collection

from ledger.model.facts import WHOLE, Lookup
from projections.builtin.acl import AclProjection
from projections.engine import builds
from projections.engine.builds import ServedTables
from projections.read import lookups


async def members_ever(tables: ServedTables, ledger: str, groups: Collection[str], last: int) -> set[str]:
    """The direct members of these groups at any position up to `last`. `WHOLE` is the group of all users."""
    async with builds.read_snapshot(tables, ledger, AclProjection.name, last) as (connection, build):
        lookup: Lookup = "users" if WHOLE in groups else "members"
        return {
            period.item for period in await lookups.read_between(connection, build, lookup, groups, 0, last)
        }
