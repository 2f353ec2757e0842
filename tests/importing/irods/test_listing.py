import re
import textwrap

import pytest

from ledger.model.errors import Invalid
from tests.support.importing import import_into, rows, write
from tests.support.memory import MemoryLedger

LISTING = """\
/lab/home/atlas:
        ACL - ann#lab:own   g:imaging#lab:modify_object   ben@uni.example#lab:read_object   \n\
        Inheritance - Enabled
  field notes #2.txt
        ACL - ann#lab:own   imaging#lab:modify_object   ben@uni.example#lab:read_object   \n\
  salaries.csv
        ACL - ann#lab:own   \n\
  C- /lab/home/atlas/raw  \n\
/lab/home/atlas/raw:
        ACL - ann#lab:own   ann#far:read_object   \n\
        Inheritance - Disabled
  scan.tif
        ACL - ann#lab:own   \n\
  C- /lab/home/atlas/sealed
/lab/home/atlas/sealed:
        ACL - \n\
        Inheritance - Disabled
"""
GROUPS = "Members of group imaging:\ncy#lab\ndee#lab\n"
ATLAS = "/lab/home/atlas"


@pytest.fixture
def ledger():
    return MemoryLedger("irods", "record")


@pytest.fixture
def load(ledger, tmp_path):
    return lambda text, **options: import_into(ledger, write(tmp_path / "ils.txt", text), **options)


def everything(ledger):
    nodes = map(ledger.state.node, ledger.state.resources())
    return {node.id: (node.kind, node.parent, node.inherit, rows(ledger, node.id)) for node in nodes}


def test_checks_give_the_answers_of_irods(ledger, tmp_path):
    write(tmp_path / "ils.txt", LISTING)
    write(tmp_path / "members.txt", GROUPS)
    import_into(ledger, tmp_path)

    assert ledger.check("user:cy#lab", "update", f"{ATLAS}/field notes #2.txt")
    assert not ledger.check("user:cy#lab", "read", f"{ATLAS}/salaries.csv")
    assert ledger.check("user:ben@uni.example#lab", "read", ATLAS)
    assert not ledger.check("user:ben@uni.example#lab", "update", ATLAS)
    assert ledger.check("user:ann#far", "read", f"{ATLAS}/raw")
    assert not ledger.check("user:ann#far", "read", f"{ATLAS}/raw/scan.tif")
    assert not ledger.check("user:ann#lab", "read", f"{ATLAS}/sealed")
    assert ledger.state.node(f"{ATLAS}/sealed").parent == ATLAS
    assert import_into(ledger, tmp_path).events == []


def test_a_file_that_starts_as_the_rules_would_start_it_takes_one_event(load):
    events = load(LISTING).events
    assert [event for event in events if "notes" in event or "scan" in event] == [
        f"resource.created {ATLAS}/field notes #2.txt file {ATLAS} user:ann#lab",
        f"resource.created {ATLAS}/raw/scan.tif file {ATLAS}/raw user:ann#lab",
    ]


def test_an_edited_listing_logs_exactly_the_edit(load):
    load(LISTING)
    edited = LISTING.replace("ann#far:read_object", "eve#lab:own").replace("Enabled", "Disabled")
    imported = load(edited.replace("g:imaging#lab:modify_object", "g:imaging#lab:read_object"))

    assert imported.events == [
        f"inheritance.changed {ATLAS} inherit=False",
        f"permission.granted {ATLAS} group:imaging#lab read",
        f"permission.revoked {ATLAS}/raw user:ann#far",
        f"permission.granted {ATLAS}/raw user:eve#lab own",
    ]
    assert {(entry.event.actor, entry.event.note) for entry in imported.entries} == {
        ("system", "imported from irods: ils.txt")
    }


def test_a_change_that_is_undone_and_made_again_is_logged_each_night(load):
    load(LISTING)
    without = LISTING.replace("ann#far:read_object", "")
    entries = [entry for text in (without, LISTING, without, LISTING) for entry in load(text).entries]
    assert len({entry.event.id for entry in entries}) == 4


def test_what_is_not_shown_stays(ledger, load):
    load(LISTING)
    imported = load(LISTING.partition("  salaries")[0] + f"  C- {ATLAS}/raw\n")
    assert imported.events == []
    assert f"--prune deletes what a dump lacks: '{ATLAS}/salaries.csv' (2 in all)" in imported.warnings


def test_pruning_reaches_only_into_the_folders_that_are_listed(ledger, load):
    load(LISTING + "/lab/home/other:\n        ACL - ann#lab:own\n")
    assert load(LISTING.partition("  salaries")[0] + f"  C- {ATLAS}/raw\n", prune=True).events == [
        f"resource.deleted {ATLAS}/salaries.csv",
        f"resource.deleted {ATLAS}/sealed",
    ]
    assert load(LISTING.partition("  salaries")[0], prune=True).events == [
        f"resource.deleted {ATLAS}/raw recursive=True"
    ]


def test_a_new_folder_whose_acl_is_not_shown_grants_nothing(ledger, load):
    imported = load(LISTING.partition(f"{ATLAS}/raw:")[0])
    assert rows(ledger, f"{ATLAS}/raw") == {}
    assert "ils.txt, line 8: the ACL is not shown" in imported.warnings


def test_a_file_that_became_a_folder_is_replaced(ledger, load):
    load(LISTING)
    load(f"{ATLAS}/salaries.csv:\nACL - ben#lab:own\nInheritance - Disabled\n")
    assert everything(ledger)[f"{ATLAS}/salaries.csv"] == ("folder", ATLAS, False, {"user:ben#lab": "own"})


def wrapped(width):
    def wrap(line):
        return (
            "\n".join(line[at : at + width] for at in range(0, len(line), width)) if "ACL" in line else line
        )

    return lambda text: "\n".join(map(wrap, text.split("\n")))


def as_long_listing(text):
    replica = "  ann               {} disk;a         1024 2025-01-02.10:11 & \\1\n"
    detail = "    sha2:AAAA    generic    /vault/home/x\n\\2\n"
    return re.sub(r"(?m)^  (?!C-)(\S.*)\n(.*)\n", "".join(replica.format(n) + detail for n in (0, 1)), text)


UNTIDY = {
    "levels with spaces": lambda text: text.replace("_object", " object"),
    "no indent": lambda text: re.sub(r"(?m)^ +| +$", "", re.sub(" {3}", " ", text)),
    "more indent": lambda text: textwrap.indent(text, "    "),
    "no space after the dash": lambda text: text.replace("ACL - ", "ACL -"),
    "trailing spaces": lambda text: text.replace("\n", " \n"),
    "empty lines": lambda text: text.replace("\n", "\n\n"),
    "no-break spaces": lambda text: text.replace("   ", "\xa0\xa0\xa0"),
    "capitals": lambda text: text.replace(":own", ":OWN"),
    "wrapped between entries": lambda text: text.replace("   ben", "\nben").replace("   g:", "\n g:"),
    **{f"wrapped at {width}": wrapped(width) for width in (17, 23, 30, 41, 52, 80)},
    "ils -L": as_long_listing,
    "prompts": lambda text: f"# Before:\n[ann@login ~]$ ils -Ar {ATLAS}\n{text}[ann@login ~]$ exit\nlogout\n",
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "code fence": lambda text: f"```text\n{text}```\n",
}


@pytest.mark.parametrize("change", UNTIDY)
def test_an_untidy_listing_gives_the_same_state(ledger, load, tmp_path, change):
    load(UNTIDY[change](LISTING))
    clean = MemoryLedger("irods")
    import_into(clean, write(tmp_path / "clean.txt", LISTING))
    assert everything(ledger) == everything(clean)


def test_a_session_at_the_terminal_imports_with_its_last_word_on_each_path(ledger, load):
    imported = load("""\
# Look at the shared folder first.
$ ils -A /lab/shared
ACL - ann#lab:own g:imaging#lab:modify_object
Inheritance - Enabled
$ iput plan.txt /lab/shared
# This comment goes on
onto a second line.
$ ils -A /lab/shared/plan.txt
/lab/shared/plan.txt
ACL - ann#lab:own g:imaging#lab:modify_object
$ ils -A plan.txt
/lab/shared/plan.txt
ACL - ann#lab:own
""")
    assert everything(ledger) == {
        "/lab": ("folder", None, False, {}),
        "/lab/shared": ("folder", "/lab", True, {"user:ann#lab": "own", "group:imaging#lab": "write"}),
        "/lab/shared/plan.txt": ("file", "/lab/shared", False, {"user:ann#lab": "own"}),
    }
    assert "line 7: skipped a line that is no part of a listing" in imported.warnings
    assert "line 12: listed again with another ACL" in imported.warnings


@pytest.mark.parametrize(
    "name", ["ACL - x#lab:own", "Inheritance - Enabled", "# draft", "$ ils", "a:", " spaced ", "bo#lab:own"]
)
def test_a_file_may_be_named_like_any_line_of_a_listing(ledger, load, name):
    load(LISTING.replace("salaries.csv", name))
    assert rows(ledger, f"{ATLAS}/{name}") == {"user:ann#lab": "own"}
    assert len(rows(ledger, f"{ATLAS}/field notes #2.txt")) == 3


@pytest.mark.parametrize(
    "groups", [GROUPS, "imaging: cy dee\n", "group,member\nimaging,cy#lab\nimaging#lab,dee\n"]
)
def test_a_group_list_says_which_names_are_groups_and_who_is_in_them(ledger, tmp_path, groups):
    write(tmp_path / "ils.txt", LISTING.replace("g:", ""))
    write(tmp_path / "groups.txt", groups)
    import_into(ledger, tmp_path)
    assert set(ledger.state.members("group:imaging#lab")) == {"user:cy#lab", "user:dee#lab"}
    assert rows(ledger, ATLAS)["group:imaging#lab"] == "write"


@pytest.mark.parametrize("line", ["imaging:x:100:cy", "USER_GROUP_NAME = imaging", "All our groups"])
def test_a_group_list_of_another_form_is_not_misread(ledger, tmp_path, line):
    with pytest.raises(Invalid, match=r"groups\.txt, line 1: expected a name"):
        import_into(ledger, write(tmp_path / "groups.txt", line))


def test_one_pipe_may_carry_the_listing_and_the_groups(ledger, load):
    load(GROUPS + LISTING)
    assert load(LISTING + GROUPS.replace("dee", "eve")).events == [
        "member.removed group:imaging#lab user:dee#lab",
        "member.added group:imaging#lab user:eve#lab",
    ]


def test_a_group_that_the_ledger_knows_needs_no_mark(load):
    load(LISTING)
    assert load(LISTING.replace("g:", "")).events == []


def test_every_user_is_in_the_group_public(ledger, load):
    load("/lab/open:\n        ACL - public#lab:read object   \n        Inheritance - Disabled\n")
    assert ledger.check("user:anyone#lab", "read", "/lab/open")
    assert not ledger.check("anonymous", "read", "/lab/open")


def test_an_acl_too_long_for_one_entry_imports(ledger, load):
    entries = "".join(f"someone-{number}@uni.example#lab:read_object   " for number in range(1500))
    text = (
        f"/lab/all:\n        ACL - {entries}\n        Inheritance - Enabled\n  a\n        ACL - {entries}\n"
    )
    load(text)
    assert len(rows(ledger, "/lab/all")) == len(rows(ledger, "/lab/all/a")) == 1500
    assert load(wrapped(80)(text)).events == []


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("ann#far:read_object", "ann#far:peek", "line 10: expected NAME#ZONE:LEVEL at 'ann#far:peek'"),
        ("Enabled", "On", "line 3: Inheritance: expected Enabled or Disabled, got 'On'"),
        ("  salaries.csv\n", "", "line 6: no folder or file stands before this line"),
        ("  salaries.csv\n", "what?\n  salaries.csv\n", "line 6: 'what?' is no part of a listing"),
        ("salaries", "sal\x07aries", "line 6: resource: holds the control character U+0007"),
    ],
)
def test_a_damaged_listing_logs_nothing_and_names_the_line(ledger, load, old, new, message):
    with pytest.raises(Invalid, match=re.escape(f"ils.txt, {message}")):
        load(LISTING.replace(old, new))
    assert ledger.position == 0


def test_what_anonymous_may_read_is_public(ledger, load):
    load(LISTING.replace("ann#far", "anonymous#lab"))
    assert ledger.rules.open_to(ledger.state, f"{ATLAS}/raw", "read") == "everyone"
    assert not ledger.check("anonymous", "read", ATLAS)


def test_a_group_with_anonymous_in_it_is_public_for_as_long_as_that_lasts(ledger, load):
    load(LISTING + GROUPS + "anonymous#lab\n")
    assert ledger.check("anonymous", "read", ATLAS)
    load(LISTING + GROUPS)
    assert not ledger.check("anonymous", "read", ATLAS)


def test_an_access_type_between_two_levels_counts_as_the_lower(ledger, load):
    imported = load("/lab/a:\nACL - ann#lab:curate ben#lab:execute cy#lab:write annotation\n")
    assert rows(ledger, "/lab/a") == {"user:ann#lab": "delete_object", "user:cy#lab": "read"}
    assert "as the level below it: curate (3 in all)" in imported.warnings


def unindented(text):
    return re.sub(r"(?m)^ +", "", text)


STRAY = {
    "a link under -l": LISTING + f"  C- {ATLAS}/raw  linkPoint\n",
    "a mount under -L": LISTING + f"  C- {ATLAS}/raw  mountP  {ATLAS}/raw  /mnt/raw   disk\n",
    "an error that ends in a colon": LISTING + "/usr/bin/ils: error while loading:\n",
    "an indented remark": LISTING + "  (and 40 more)\n",
    "cut in a file's name": LISTING.partition("aries.csv")[0],
    "cut in a folder's name": LISTING.partition("led\n/lab/home/atlas/sealed")[0],
    "a wrapped subfolder": LISTING + f"  C- {ATLAS}/se\naled\n",
    "a wrapped name in a paste": unindented(LISTING).replace("salaries", "sala\nries"),
    "dots for what was left out": unindented(LISTING).replace("salaries.csv", "..."),
}


@pytest.mark.parametrize("case", STRAY)
def test_no_line_becomes_an_invented_path(ledger, load, tmp_path, case):
    assert re.search("skipped a name|linked or mounted", load(STRAY[case]).warnings)
    clean = MemoryLedger("irods")
    import_into(clean, write(tmp_path / "clean.txt", LISTING))
    assert everything(ledger).keys() <= everything(clean).keys()


@pytest.mark.parametrize(
    "text",
    [
        LISTING.replace("salaries", "sala\nries"),
        LISTING.replace("/raw:", "/r\naw:"),
        unindented(LISTING).replace("/raw:", "/r\naw:"),
        unindented(LISTING).replace("atlas/raw:", "at\nlas/raw:"),
        unindented(LISTING).replace("/raw:", "\n/raw:"),
    ],
)
def test_a_wrapped_path_is_refused(ledger, load, text):
    with pytest.raises(Invalid, match=r"ils\.txt, line"):
        load(text)
    assert ledger.position == 0


def test_a_block_listed_without_acls_prunes_nothing(load):
    load(LISTING)
    assert load(f"{LISTING}$ ils {ATLAS}/raw\n{ATLAS}/raw:\n  scan.tif\n", prune=True).events == []
    assert load(f"/lab:\nACL -\n{ATLAS}/raw:\n  scan.tif\n", prune=True).events == []
