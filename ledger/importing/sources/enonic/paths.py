"""Enonic XP: the content at a path. The audit log names a parent by its path, and the ledger by its id."""

from collections.abc import Iterable

from ledger.importing.dump import Dump
from ledger.model.state import State

_ROOT = "content"


class ContentPaths:
    """Finds content by the names in the ledger, or else by those in a dump that is yet to be logged."""

    def __init__(self, ledger: State, dump: Dump) -> None:
        self._ledger = ledger
        self._dumped = {(item.parent, item.name): item.id for item in dump.resources.values()}
        self._found: dict[tuple[str | None, str | None], str] = {}

    def find(self, path: str) -> str | None:
        """An export may start at the repository's root, at /content or at a site, so each is tried."""
        names = [name for name in path.split("/") if name]
        starts: list[list[str | None]] = [[_ROOT], [None, _ROOT], []]
        return next(filter(None, (self._walk([*start, *names]) for start in starts)), None)

    def _walk(self, names: Iterable[str | None]) -> str | None:
        id = None
        for name in names:
            if (id := self._child(id, name) or self._dumped.get((id, name))) is None:
                break
        return id

    def _child(self, parent: str | None, name: str | None) -> str | None:
        ledger = self._ledger
        node = ledger.node(self._found.get((parent, name), ""))
        if node is not None and (node.parent, node.name) == (parent, name):
            return node.id
        nodes = filter(
            None, map(ledger.node, ledger.resources() if parent is None else ledger.children(parent))
        )
        matches = [node.id for node in nodes if (node.parent, node.name) == (parent, name)]
        if len(matches) != 1:
            return None
        self._found[parent, name] = matches[0]
        return matches[0]
