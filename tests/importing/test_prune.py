"""When --prune takes a dump at its word."""

import pytest

from ledger.model.errors import Invalid
from tests.support.arvados import ANN, ATLAS, BEN, PAPER, RAW, SCANS, page
from tests.support.importing import import_into, write
from tests.support.memory import MemoryLedger

PROJECTS = [{"uuid": id, "owner_uuid": ANN, "group_class": "project"} for id in (ATLAS, RAW)]


def listing(count):
    files = (f"  f{number}.txt\n        ACL - ann#lab:own\n" for number in range(count))
    return "/lab/team:\n        ACL - ann#lab:own\n        Inheritance - Disabled\n" + "".join(files)


@pytest.fixture
def cluster(tmp_path):
    ledger = MemoryLedger("arvados", "record")
    write(tmp_path / "first/group.json", page("group", PROJECTS))
    write(tmp_path / "first/collection.json", page("collection", [{"uuid": SCANS, "owner_uuid": ATLAS}]))
    import_into(ledger, tmp_path / "first")
    return ledger


def test_a_folder_that_lost_most_of_its_files_is_pruned_with_a_warning(tmp_path):
    ledger = MemoryLedger("irods", "record")
    import_into(ledger, write(tmp_path / "ils.txt", listing(25)))
    imported = import_into(ledger, write(tmp_path / "ils.txt", listing(1)), prune=True)
    assert set(ledger.state.children("/lab/team")) == {"/lab/team/f0.txt"}
    assert "--prune deletes 24 of the ledger's 27 resources" in imported.warnings


@pytest.mark.parametrize("items", [[], [{"uuid": PAPER, "owner_uuid": ANN}]])
def test_a_whole_list_may_lack_all_that_it_had(cluster, tmp_path, items):
    import_into(cluster, write(tmp_path / "now.json", page("collection", items)), prune=True)
    assert cluster.state.node(SCANS) is None


def test_a_dump_of_which_the_ledger_knows_nothing_is_another_sources(cluster, tmp_path):
    other = write(tmp_path / "other.json", page("collection", [{"uuid": PAPER, "owner_uuid": BEN}]))
    with pytest.raises(Invalid, match="or be another source's"):
        import_into(cluster, other, prune=True)
    import_into(cluster, other, prune=True, covers="all")
    assert cluster.state.node(SCANS) is None


def test_a_table_deletes_no_project(cluster, tmp_path):
    table = write(tmp_path / "rights.csv", f"resource,principal,rights\n{SCANS},user:{BEN},can_read\n")
    imported = import_into(cluster, table, prune=True)
    assert imported.events == [f"permission.granted {SCANS} user:{BEN} can_read"]
