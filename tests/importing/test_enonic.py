import pytest

from ledger.model.errors import Invalid
from tests.support.enonic import identity, node, publish, save_export
from tests.support.importing import import_into, rows, write
from tests.support.memory import MemoryLedger

OPEN = {
    "role:system.everyone": "READ",
    "group:staff:editors": "READ MODIFY PUBLISH",
    "user:staff:ann": "MODIFY",
}
CLOSED = {"role:system.authenticated": "READ PUBLISH", "user:staff:ben": "PUBLISH -PUBLISH"}


def sample():
    return {
        "site": node("site", OPEN, "true"),
        "site/news": node("news", OPEN, "true"),
        "site/news/launch": node("launch", OPEN, "TRUE", publish(2020)).encode("utf-16"),
        "site/news/stale": node("stale", CLOSED, "true"),
        "site/intranet": node("intranet", CLOSED, "false").replace("inheritP", "inheritsP"),
        "site/xp8": node("xp8", OPEN).replace("<node>", '<node xmlns="urn:enonic:xp:export:1.0">'),
    }


@pytest.fixture
def ledger():
    return MemoryLedger("enonic", "record")


@pytest.fixture
def load(ledger, tmp_path_factory):
    def load(nodes, **options):
        folder = save_export(tmp_path_factory.mktemp("export"), nodes)
        write(folder / "site/_/bin/logo.png", b"\x89PNG\0")
        write(folder / "site/_/versions/1/node.xml", node("site", CLOSED))
        return import_into(ledger, folder, **options)

    return load


def test_checks_give_the_answers_of_enonic(ledger, load):
    warnings = load(sample()).warnings

    assert ledger.check("user:staff:ann", "modify", "launch")
    assert ledger.check("anonymous", "read", "launch")
    assert not ledger.check("anonymous", "read", "news")
    assert not ledger.check("user:staff:ann", "modify", "stale")
    assert ledger.check("user:staff:ann", "publish", "intranet")
    assert not ledger.check("user:staff:ben", "publish", "intranet")
    assert set(rows(ledger, "site")) == {"everyone", "group:staff:editors", "user:staff:ann"}
    assert [ledger.state.node(id).inherit for id in ("site", "news", "stale", "xp8")] == [
        False,
        True,
        False,
        False,
    ]
    assert "stale/_/node.xml: inherits, yet differs from its parent" in warnings
    assert "a deny counts here, though Enonic's own checks ignore it (2 in all)" in warnings
    assert not any(b"SECRET" in entry for entry in ledger.encoded)
    assert load(sample()).events == []


def test_a_change_that_children_inherit_is_one_event(load):
    load(sample())
    wider = OPEN | {"user:staff:ann": "MODIFY DELETE"}
    edits = {
        path: node(path.split("/")[-1], wider, "true") for path in ("site", "site/news", "site/news/launch")
    }
    assert load(sample() | edits).events == ["permission.granted site user:staff:ann delete"]


def test_a_node_stops_inheriting_before_its_parent_changes(load):
    load(sample())
    edits = {"site": node("site", OPEN | {"user:staff:cy": "READ"}), "site/news": node("news", OPEN, "false")}
    assert load(sample() | edits).events == [
        "inheritance.changed news inherit=False",
        "permission.granted site user:staff:cy read",
    ]


def test_a_moved_node_keeps_its_id(load):
    load(nodes := sample())
    del nodes["site/news/launch"]
    nodes["site/intranet/start"] = node("launch", CLOSED, "true")
    assert load(nodes, prune=True).events == [
        "resource.moved launch intranet",
        "resource.renamed launch start",
        "inheritance.changed launch inherit=True",
    ]


def test_an_export_of_one_branch_changes_nothing_above_it(load):
    load(nodes := sample())
    branch = {path.removeprefix("site/"): text for path, text in nodes.items() if "news" in path}
    assert load(branch, prune=True).events == []


def test_pruning_removes_published_content_too(ledger, load):
    load(nodes := sample())
    load({path: text for path, text in nodes.items() if "news" not in path}, prune=True)
    assert set(ledger.state.resources()) == {"site", "intranet", "xp8"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (node("x", {"user:a:b": "FLY"}), ", line 4: allow: 'FLY' is not one of READ"),
        (node("x", {"nobody": "READ"}), ", line 3: principal: expected user:NAME"),
        (node("x", OPEN)[:-3], ", line 12: is not valid XML"),
        (node("site", OPEN), ": id: 'site' is also that of"),
        ('<!DOCTYPE node [<!ENTITY a "b">]><node>&a;</node>', ": has a DOCTYPE or an entity"),
        ("<node>" + "<a>" * 10_000, ": is nested more than 200 elements deep"),
    ],
    ids=range(6),
)
def test_a_bad_node_logs_nothing_and_is_named(ledger, load, text, message):
    with pytest.raises(Invalid, match=f"site/x/_/node.xml{message}"):
        load(sample() | {"site/x": text})
    assert ledger.position == 0


@pytest.mark.parametrize(
    ("dates", "is_public", "warning"),
    [
        (publish(), False, "is offline now"),
        (publish(2020, 2021), False, "is offline now"),
        (publish(2999), False, "goes online at a set time"),
        (publish(2020, 2999), True, "goes offline at a set time"),
    ],
    ids=["unpublished", "expired", "scheduled", "expiring"],
)
def test_content_is_public_only_between_its_dates(ledger, load, dates, is_public, warning):
    assert warning in load({"site": node("site", OPEN, data=dates)}).warnings
    assert ledger.check("anonymous", "read", "site") == is_public


def test_content_that_went_offline_is_warned_of(load):
    load({"site": node("site", OPEN, data=publish(2020))})
    assert "stays published here" in load({"site": node("site", OPEN, data=publish())}).warnings


def test_a_row_for_the_anonymous_user_is_public(ledger, load):
    load({"site": node("site", {"user:system:anonymous": "READ"}, data=publish(2020))})
    assert ledger.rules.open_to(ledger.state, "site", "read") == "everyone"


def test_two_exports_keep_their_own_trees(ledger, tmp_path):
    save_export(tmp_path / "a", {"": node("a", OPEN), "news": node("a-news", OPEN)})
    save_export(tmp_path / "b", {"": node("b", CLOSED), "news": node("b-news", CLOSED)})
    import_into(ledger, tmp_path)
    assert [ledger.state.node(id).parent for id in ("a", "a-news", "b", "b-news")] == [None, "a", None, "b"]


ANN, BEN, SU = "user:system:ann", "user:system:ben", "user:system:su"
EDITORS, OPS = "group:system:Editors", "group:system:ops"
SITE = {"site": node("site", {EDITORS: "MODIFY", "role:admin": "READ"})}


def people():
    return {ANN: [], BEN: [], EDITORS: [ANN], OPS: [], "role:system.admin": [SU], "role:system.everyone": []}


@pytest.mark.parametrize("order", [(0, 1), (1, 0), (2,)])
def test_the_identity_export_gives_the_members(ledger, load, order):
    exports = [SITE, identity(people()), SITE | identity(people())]
    for index in order:
        load(exports[index])
    assert ledger.rules.who(ledger.state, "site", "modify") == [ANN, SU]
    assert list(ledger.state.resources()) == ["site"]
    assert not any(b"SECRET" in entry for entry in ledger.encoded)
    assert load(exports[2], prune=True).events == []


def test_a_later_identity_export_logs_who_came_and_went(load):
    load(identity(people()))
    later = people() | {EDITORS: [BEN]}
    del later[ANN], later[OPS]
    assert load(identity(later), prune=True).events == [
        f"member.removed {EDITORS} {ANN}",
        f"member.added {EDITORS} {BEN}",
        f"resource.deleted {OPS}",
        f"resource.deleted {ANN}",
    ]


def test_the_export_of_one_group_prunes_no_other(load):
    load(nodes := identity(people()))
    assert load({"ops": nodes["identity/system/groups/ops"]}, prune=True).events == []


def test_the_users_of_a_group_among_the_admins_are_admins(ledger, load):
    load(identity(people() | {"role:system.admin": [OPS], OPS: [EDITORS]}))
    assert set(ledger.state.members("role:admin")) == {ANN, SU}
    alone = {"Editors": identity({EDITORS: []})["identity/system/groups/Editors"]}
    assert "only an export of the roles" in load(alone).warnings


def test_a_role_that_is_merely_called_admin_makes_no_admin(ledger, load):
    load(SITE | identity(people() | {"role:admin": [BEN]}))
    assert ledger.check(BEN, "read", "site")
    assert not ledger.check(BEN, "modify", "site")


def test_groups_that_hold_each_other_share_their_users(ledger, load):
    ring = identity(people() | {EDITORS: [ANN, OPS], OPS: [BEN, EDITORS]})
    assert (
        "hold each other"
        in load(ring | {"a": node("a", {OPS: "READ"}), "b": node("b", {EDITORS: "READ"})}).warnings
    )
    assert [ledger.rules.who(ledger.state, id, "read") for id in "ab"] == [[ANN, BEN, SU]] * 2
    assert load(ring).events == []
