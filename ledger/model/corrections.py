"""What a correction holds: facts that are set directly, since no event can express every state.

These types are part of the stored format. Each position in a fact is that of the entry which
brought the fact about, not that of the correction.
"""

from typing import Literal

from msgspec import Struct

from ledger.model.events import Time
from ledger.model.layers import Layers


class _Fact(Struct, frozen=True, gc=False, omit_defaults=True, forbid_unknown_fields=True, tag_field="fact"):
    pass


class NodeFact(_Fact, frozen=True, kw_only=True, tag="node"):
    """A resource or a principal is exactly this."""

    id: str
    kind: str
    name: str | None = None
    parent: str | None = None
    owner: str | None = None
    inherit: bool = True
    status: Literal["draft", "published", "modified", "pending_delete"] | None = None
    created: int
    parent_since: int
    owner_since: int
    inherit_since: int
    status_since: int
    published: int | None = None
    predecessor: str | None = None
    successor: str | None = None


class NoNodeFact(_Fact, frozen=True, tag="no_node"):
    """Nothing has this id."""

    id: str


class RowFact(_Fact, frozen=True, tag="row"):
    """A row has exactly these rights, each with the position that set it. With none, there is no row."""

    resource: str
    principal: str
    allow: dict[str, int] = {}
    deny: dict[str, int] = {}
    copied_from: str | None = None
    layers: Layers = ()


class MemberFact(_Fact, frozen=True, tag="member"):
    """A member has been in a group since the position `added`. Without one, it is not in the group."""

    group: str
    member: str
    added: int | None = None
    expires_at: Time | None = None


Fact = NodeFact | NoNodeFact | RowFact | MemberFact
