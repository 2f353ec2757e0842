"""A row with temporary grants in it, as layers. When one ends, those below it show again.

Like the rest of the fold, this is part of the stored format.
"""

from collections.abc import Collection, Iterable, Sequence
from datetime import datetime

from msgspec import Struct
from msgspec.structs import replace

from ledger.model.events import Time


class Layer(Struct, frozen=True, gc=False, kw_only=True, omit_defaults=True, forbid_unknown_fields=True):
    """The rights that the entry at `since` put into a row, as far as no later entry has unset them."""

    allow: tuple[str, ...] = ()
    deny: tuple[str, ...] = ()
    since: int
    replaces: bool = False  # Whether it hides all below it, as a level does.
    # A temporary layer has both of these. A copy of it has its own `since`, and the same `grant`.
    expires_at: Time | None = None
    grant: int | None = None


Layers = tuple[Layer, ...]


def in_force(layers: Iterable[Layer]) -> tuple[dict[str, int], dict[str, int]]:
    """The rights that layers allow and those that they deny, each with the position that set it."""
    allow: dict[str, int] = {}
    deny: dict[str, int] = {}
    for layer in layers:
        allow = _over(allow, layer, layer.allow, layer.deny)
        deny = _over(deny, layer, layer.deny, layer.allow)
    return allow, deny


def with_temporary(layers: Layers, new: Layer) -> Layers:
    """Lay a temporary grant on top. Its deadline replaces any that the same rights had."""
    below = (each if each.grant is None else _less(each, new.allow, new.deny) for each in layers)
    return _with_rights([*below, new])


def with_permanent(layers: Layers, new: Layer) -> Layers:
    """Merge a grant that has no deadline, so that no end changes the rights which it names."""
    named = new.allow + new.deny
    below = [
        _less(each, new.deny, new.allow) if each.grant is None else _less(each, named, named)
        for each in layers
    ]
    return _with_rights([*below, _less(new, *in_force(below))])


def without_rights(layers: Layers, rights: Collection[str]) -> Layers:
    """Unset rights in every layer, so that no end brings them back."""
    return _with_rights(_less(each, rights, rights) for each in layers)


def without_grant(layers: Layers, grant: int, deadline: datetime) -> Layers:
    """End one grant. What lies below it and is due too goes with it, or it would show for an instant."""
    top = next(index for index, each in enumerate(layers) if each.grant == grant)
    return unexpired(layers[:top], deadline) + layers[top + 1 :]


def unexpired(layers: Layers, time: datetime) -> Layers:
    return tuple(each for each in layers if each.expires_at is None or each.expires_at > time)


def outlook(layers: Layers) -> list[tuple[datetime, tuple[str, ...], tuple[str, ...]]]:
    """Each time at which an end changes a row's rights, with what it allows and denies from then on."""
    found = []
    rights = _sorted_rights(layers)
    for time in sorted({each.expires_at for each in layers if each.expires_at is not None}):
        if (then := _sorted_rights(unexpired(layers, time))) != rights:
            found.append((time, *then))
            rights = then
    return found


def _sorted_rights(layers: Layers) -> tuple[tuple[str, ...], tuple[str, ...]]:
    allow, deny = in_force(layers)
    return tuple(sorted(allow)), tuple(sorted(deny))


def _over(below: dict[str, int], layer: Layer, named: Sequence[str], unset: Sequence[str]) -> dict[str, int]:
    kept = {} if layer.replaces else {right: since for right, since in below.items() if right not in unset}
    return kept | {right: below.get(right, layer.since) for right in named}


def _less(layer: Layer, allow: Collection[str], deny: Collection[str]) -> Layer:
    return replace(
        layer,
        allow=tuple(right for right in layer.allow if right not in allow),
        deny=tuple(right for right in layer.deny if right not in deny),
    )


def _with_rights(layers: Iterable[Layer]) -> Layers:
    return tuple(each for each in layers if each.allow or each.deny)
