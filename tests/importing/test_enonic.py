import pytest

from ledger.model.errors import Invalid
from tests.support.importing import import_into, rows, write
from tests.support.memory import MemoryLedger

OPEN = {
    "role:system.everyone": "READ",
    "group:staff:editors": "READ MODIFY PUBLISH",
    "user:staff:ann": "MODIFY",
}
CLOSED = {"role:system.authenticated": "READ PUBLISH", "user:staff:ben": "PUBLISH -PUBLISH"}
PUBLISHED = (
    '<property-set name="publish"><dateTime name="first">2024-01-01T00:00:00Z</dateTime></property-set>'
)


def principal(key, rights):
    allow = "".join(f"<value>{right}</value>" for right in rights.split() if right[0] != "-")
    deny = "".join(f"<value>{right[1:]}</value>" for right in rights.split() if right[0] == "-")
    return f'<principal key="{key}">\n<allow type="array">{allow}</allow>\n<deny>{deny}</deny></principal>\n'


def node(id, acl, inherit=None, data=""):
    flag = "" if inherit is None else f"<inheritPermissions>{inherit}</inheritPermissions>"
    return (
        f'<node xmlns="urn:enonic:xp:export:1.0"><id>{id}</id><nodeType>content</nodeType>{flag}\n'
        f"<permissions>\n{''.join(map(principal, acl, acl.values()))}</permissions>"
        f'<data><string name="key">SECRET</string>{data}</data></node>'
    )


def sample():
    return {
        "site": node("site", OPEN, "true"),
        "site/news": node("news", OPEN, "true"),
        "site/news/launch": node("launch", OPEN, "TRUE", PUBLISHED).encode("utf-16"),
        "site/news/stale": node("stale", CLOSED, "true"),
        "site/intranet": node("intranet", CLOSED, "false").replace("inheritP", "inheritsP"),
        "site/xp8": node("xp8", OPEN),
    }


@pytest.fixture
def ledger():
    return MemoryLedger("enonic", "record")


@pytest.fixture
def load(ledger, tmp_path_factory):
    def load(nodes, **options):
        folder = tmp_path_factory.mktemp("export")
        for path, text in nodes.items():
            write(folder / path / "_/node.xml", text)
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
