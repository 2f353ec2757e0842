"""Whatever happened in Enonic, and whichever part of its log is given, a later export decides the present."""

import random

import pytest

from tests.importing.test_enonic_log import (
    AFTER,
    ANN,
    BEFORE,
    BEN,
    EDITORS,
    SU,
    applied,
    applied_in_xp7,
    people,
)
from tests.support.audit_logs import as_happened, save_lines, standing
from tests.support.enonic import entry, node, save_export
from tests.support.importing import import_into
from tests.support.memory import MemoryLedger


class Site:
    """A small model of XP, which writes its own log and exports."""

    def __init__(self, seed):
        self.chance = random.Random(seed)
        self.is_xp7 = seed % 2
        self.parents = {"site": None, "a": "site", "b": "a"}
        self.acls = {id: self.random_acl() for id in self.parents}
        self.inheriting = set()
        self.editors = {ANN}

    def random_acl(self):
        keys = self.chance.sample([ANN, BEN, EDITORS, "role:system.everyone"], self.chance.randint(1, 2))
        return {key: self.chance.choice(["READ", "READ MODIFY", "PUBLISH"]) for key in keys}

    def path(self, id):
        return "" if id is None else f"{self.path(self.parents[id])}/{id}"

    def tree(self, id):
        return [each for each in self.parents if f"{self.path(each)}/".startswith(f"{self.path(id)}/")]

    def step(self, minute):
        id, other = (self.chance.choice(list(self.parents)) for _ in range(2))
        kind = self.chance.choice(["create", "apply", "apply", "move", "member", "delete"])
        if kind == "apply":
            changed = self.tree(id) if self.is_xp7 or self.chance.random() < 0.5 else [id]
            self.acls |= dict.fromkeys(changed, acl := self.random_acl())
            if self.is_xp7:
                self.inheriting = self.inheriting.union(changed) - {id}
                return applied_in_xp7(minute, id, acl, changed, overwrite=True)
            return applied(minute, ANN, **dict.fromkeys(changed, acl))
        if kind == "move" and other not in self.tree(id) and other != self.parents[id]:
            self.parents[id] = other
            self.inheriting.discard(id)
            return entry(
                minute, ANN, "content.move", {"contentId": id, "parentContentPath": self.path(other)}, {}
            )
        if kind == "member":
            self.editors ^= {BEN}
            type, field = ("add", "joins") if BEN in self.editors else ("remove", "leaves")
            return entry(
                minute, SU, f"security.principal.{type}Relationship", {"principal": BEN, field: EDITORS}
            )
        if kind == "delete" and id != "site":
            gone = self.tree(id)
            self.parents = {each: parent for each, parent in self.parents.items() if each not in gone}
            return entry(minute, ANN, "content.delete", {}, {"deletedContents": gone})
        new = f"n{minute}"
        self.parents[new] = id
        self.acls[new] = self.acls[id]
        params = {"requireValid": False}
        if self.is_xp7:
            self.inheriting.add(new)
            params["inheritPermissions"] = True
        return entry(minute, ANN, "content.create", params, {"id": new, "path": self.path(new)})

    def export(self, folder):
        nodes = {self.path(id)[1:]: node(id, self.acls[id], id in self.inheriting) for id in self.parents}
        return save_export(folder, nodes | people(*sorted(self.editors)))

    def inputs(self, folder, has_whole_log=False):
        """Let things happen between two exports. Give the path of each input, and when it was taken."""
        first = self.export(folder / "first")
        log = [self.step(minute) for minute in range(12)]
        last = self.export(folder / "last")
        part = log if has_whole_log else log[self.chance.randint(0, 3) : self.chance.randint(8, 12)]
        return {
            "first": (first, BEFORE),
            "last": (last, AFTER),
            "log": (save_lines(folder / "log.json", part), None),
        }


@pytest.mark.parametrize(
    "order", ["log last", "last log", "first log last", "first last log last", "first log"]
)
@pytest.mark.parametrize("seed", [7, 23, 26, 28, 30, 42])
def test_the_present_is_that_of_the_last_export(tmp_path, seed, order):
    inputs = Site(seed).inputs(tmp_path, has_whole_log="last" not in order)
    ledger = MemoryLedger("enonic", "record")
    for path, taken_at in map(inputs.get, order.split()):
        import_into(ledger, path, taken_at=taken_at, prune=bool(taken_at), covers=taken_at and "all")
    import_into(expected := MemoryLedger("enonic", "record"), inputs["last"][0])
    found = standing(as_happened(ledger))
    assert {id: found.get(id) for id in standing(expected)} == standing(expected)


@pytest.mark.parametrize("seed", [1, 14, 21, 22, 23, 35, 49])
def test_a_log_older_than_the_export_is_not_read_by_the_exports_tree(tmp_path, seed):
    inputs = Site(seed).inputs(tmp_path)
    ledger = MemoryLedger("enonic", "record")
    for path, taken_at in (inputs["last"], inputs["log"]):
        import_into(ledger, path, taken_at=taken_at)
    assert [entry.detail for entry in as_happened(ledger).entries if entry.outcome == "refused"] == []
