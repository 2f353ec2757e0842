import pytest

from tests.support.importing import import_into, write
from tests.support.memory import MemoryLedger

LISTING = "/lab/team:\n        ACL - g:imaging#lab:own\n        Inheritance - Disabled\n"


@pytest.mark.parametrize(
    "members",
    [
        "Members\xa0of\xa0group\xa0imaging:\ncy#lab\xa0",
        "\x1b[32mMembers of group imaging:\x1b[0m\n\x1b[1mcy#lab\x1b[0m",
        "Members of group imaging:\0\ncy#lab\0",
    ],
    ids=["no-break spaces", "colours", "padding"],
)
def test_a_pasted_list_of_members_reads_as_it_looks(tmp_path, members):
    ledger = MemoryLedger("irods", "record")
    imported = import_into(ledger, write(tmp_path / "zone.txt", LISTING + members))
    assert (list(ledger.state.members("group:imaging#lab")), imported.warnings) == (["user:cy#lab"], "")
