"""The rights of a rule set: a ladder of levels, or separate rights."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise

from ledger.model.entries import Effect
from ledger.model.errors import Invalid
from ledger.model.events import AclEvent, AclReplaced, PermissionGranted, PermissionRevoked
from ledger.model.names import quoted
from ledger.model.tree import closure

Table = Mapping[str, Sequence[str]]

_REPLACE = Effect(replace=True)


class Rights:
    """A set of rights, and which implies which.

    `implies` maps each right to those it implies directly, `shorthands` a name to those it stands for.
    """

    def __init__(self, implies: Table, shorthands: Table | None = None, *, ladder: bool = False) -> None:
        self.names = tuple(implies)
        self.ladder = ladder
        self.shorthands = {name: tuple(rights) for name, rights in (shorthands or {}).items()}
        # Each of these two has the right itself, and follows implication to any depth.
        self.included_in = {right: frozenset(closure([right], implies.__getitem__)) for right in implies}
        self.including = {
            right: frozenset(other for other in implies if right in self.included_in[other])
            for right in implies
        }

    def validate(self, event: AclEvent) -> None:
        """Raise `Invalid` unless the event names only these rights, in a way that they allow."""
        if type(event) is PermissionGranted:
            self._validate_row("", event.allow, event.deny)
            if event.expires_at is not None and not self._expand_shorthands("allow", _named(event)):
                raise Invalid("cannot be set on a grant that only removes the row", field="expires_at")
        elif type(event) is AclReplaced:
            for index, row in enumerate(event.acl):
                self._validate_row(f"acl[{index}].", row.allow, row.deny)
        elif type(event) is PermissionRevoked and event.rights is not None:
            if self.ladder:
                raise Invalid(
                    "a row holds one level, and a revoke removes it; leave rights out", field="rights"
                )
            self._expand_shorthands("rights", event.rights)

    def effect(self, event: AclEvent) -> Effect | None:
        """What the fold must know in order to read the rights that the event names."""
        replace = self.ladder and type(event) is PermissionGranted
        if self.shorthands and (used := self.shorthands.keys() & _named(event)):
            return Effect(means={name: self.shorthands[name] for name in sorted(used)}, replace=replace)
        return _REPLACE if replace else None

    def _validate_row(self, path: str, allow: Sequence[str], deny: Sequence[str]) -> None:
        if self.ladder and deny:
            raise Invalid("these rules have levels, and no deny", field=f"{path}deny")
        if self.ladder and len(allow) > 1:
            raise Invalid(f"a row holds one level, and this names {len(allow)}", field=f"{path}allow")
        allowed = self._expand_shorthands(f"{path}allow", allow)
        if deny and (both := allowed & self._expand_shorthands(f"{path}deny", deny)):
            raise Invalid(f"{quoted(min(both))} is both allowed and denied", field=f"{path}deny")

    def _expand_shorthands(self, field: str, names: Iterable[str]) -> set[str]:
        rights = set()
        for name in names:
            if name in self.including:
                rights.add(name)
            elif name in self.shorthands:
                rights.update(self.shorthands[name])
            else:
                raise not_one_of(field, name, [*self.names, *self.shorthands])
        return rights


def levels(*names: str, shorthands: Table | None = None) -> Rights:
    """A ladder, from the lowest level to the highest."""
    implies = {names[0]: (), **{higher: (lower,) for lower, higher in pairwise(names)}}
    return Rights(implies, shorthands, ladder=True)


def separate(*names: str, shorthands: Table | None = None) -> Rights:
    """Rights of which none implies another."""
    return Rights(dict.fromkeys(names, ()), shorthands)


def not_one_of(field: str, name: str, choices: Iterable[str]) -> Invalid:
    """Make the error for a name that is not among the choices."""
    return Invalid(f"{quoted(name)} is not one of {', '.join(choices)[:500]}", field=field)


def _named(event: AclEvent) -> Sequence[str]:
    if type(event) is PermissionGranted:
        return event.allow + event.deny
    if type(event) is AclReplaced:
        return [name for row in event.acl for name in row.allow + row.deny]
    return (event.rights or ()) if type(event) is PermissionRevoked else ()
