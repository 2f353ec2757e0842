"""Who has ever been within a group. It narrows down whom to ask about, and decides nothing."""

from collections.abc import Collection

from ledger.model.names import AUTHENTICATED, EVERYONE, is_user
from ledger.store.database import Database
from projections.builtin.acl import AclProjection
from projections.engine import builds
from projections.read import lookups


async def users_ever_within(db: Database, ledger: str, principals: Collection[str], last: int) -> set[str]:
    """The users among these principals, and those whom memberships up to `last` lead to, at whatever time."""
    found = layer = set(principals)
    async with builds.read_snapshot(db, ledger, AclProjection.name, last) as (connection, build):
        while layer:
            if AUTHENTICATED in layer or EVERYONE in layer:
                everyone = await lookups.read_between(connection, build, "users", [lookups.WHOLE], 0, last)
                return {period.item for period in everyone}
            groups = [id for id in layer if not is_user(id)]
            members = await lookups.read_between(connection, build, "members", groups, 0, last)
            layer = {period.item for period in members} - found
            found |= layer
    return set(filter(is_user, found))
