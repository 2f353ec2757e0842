"""Changes that are only being tried, kept so that they can be laid over a view."""

from collections.abc import Iterable

from ledger.model.changes import Change
from ledger.model.facts import View
from ledger.model.overlay import Overlay, Patches, item_changes
from projections.read.delta import Delta


class TriedChanges:
    """`delta` is what they change."""

    def __init__(self, changes: Iterable[Change] = ()) -> None:
        self.delta = Delta()
        self.patches: Patches = {}
        self.add(changes)

    def add(self, changes: Iterable[Change]) -> None:
        for lookup, key, item, before, after in item_changes(changes):
            if lookup == "node":
                if ("node", key) not in self.patches and before is not None:
                    self.delta.before[key] = before
                self.delta.after.pop(key, None)
                if after is not None:
                    self.delta.after[key] = after
            elif lookup in ("rows", "members"):
                self.delta.links.append((item, key))
            self.patches.setdefault((lookup, key), {})[item] = after

    def over(self, view: View) -> View:
        """The view as it would be after the changes."""
        return Overlay(view, self.patches)
