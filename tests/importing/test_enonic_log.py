"""Enonic's audit log, alone and with its exports."""

from datetime import UTC, datetime

import pytest

from ledger.model.errors import Invalid
from tests.support.audit_logs import as_happened, objections, save_lines, standing
from tests.support.enonic import entry, identity, listed, node, publish, save_export
from tests.support.importing import import_into, rows, write
from tests.support.memory import MemoryLedger

BEFORE, AFTER = datetime(2023, 2, 1, tzinfo=UTC), datetime(2023, 4, 1, tzinfo=UTC)
ANN, BEN, SU, EDITORS = "user:system:ann", "user:system:ben", "user:system:su", "group:system:editors"
EDITING = {EDITORS: "READ CREATE MODIFY DELETE PUBLISH WRITE_PERMISSIONS"}
OPEN = EDITING | {"role:system.everyone": "READ"}


def applied(minute, user, **acls):
    """XP 8's entry. The first content is the one that was asked for."""
    id, acl = next(iter(acls.items()))
    params = {"contentId": id, "scope": "TREE", "permissions": listed(acl)}
    result = {id: {"permissions": None if acl is None else listed(acl)} for id, acl in acls.items()}
    return entry(minute, user, "content.applyPermissions", params, result)


def applied_in_xp7(minute, id, acl, succeeded, inherit=False, overwrite=False):
    params = {"contentId": id, "inheritPermissions": inherit, "overwriteChildPermissions": overwrite}
    result = {"succeedContents": succeeded, "skippedContents": []}
    return entry(minute, ANN, "content.applyPermissions", params | {"permissions": listed(acl)}, result)


LOG = [
    entry(
        1,
        ANN,
        "content.create",
        {"name": "post", "requireValid": False},
        {"id": "post", "path": "/site/post"},
    ),
    applied(2, ANN, post=OPEN),
    entry(3, ANN, "content.publish", {"contentIds": ["post"]}, {"pushedContents": ["post"]}),
    entry(4, SU, "security.principal.addRelationship", {"principal": BEN, "joins": EDITORS}),
    entry(
        5,
        BEN,
        "content.move",
        {"contentId": "post", "parentContentPath": "/site/news"},
        {"movedContents": ["post"]},
    ),
    entry(6, SU, "security.principal.removeRelationship", {"principal": ANN, "leaves": EDITORS}),
    entry(7, SU, "security.principal.setPassword", {"key": ANN}),
]
FIRST = {"site": node("site", EDITING), "site/news": node("news", EDITING, "true")}
LAST = FIRST | {"site/news/post": node("post", OPEN, data=publish(2020))}


def at(minute):
    return datetime(2023, 3, 1, 10, minute, 0, 250_000, tzinfo=UTC)


def people(*editors):
    return identity({EDITORS: editors, "role:system.admin": [SU]})


@pytest.fixture
def ledger():
    return MemoryLedger("enonic", "record")


@pytest.fixture
def load(ledger, tmp_path):
    return lambda *entries: import_into(ledger, save_lines(tmp_path / "audit.jsonl", entries))


@pytest.fixture
def site(ledger, tmp_path):
    nodes = FIRST | {"site/own": node("own", EDITING | {BEN: "READ"}, "false")}
    import_into(ledger, save_export(tmp_path / "site", nodes | people(ANN)), taken_at=BEFORE)


def test_each_change_has_its_actor_and_its_time(ledger, site, load):
    load({"total": 7, "count": 7, "hits": LOG[::-1]})
    by_users = [each.event for each in ledger.entries if each.event.actor != "system"]
    assert [(event.actor, event.occurred_at) for event in by_users] == [
        (each["user"], at(minute)) for minute, each in enumerate(LOG[:6], 1)
    ]
    assert ledger.check("anonymous", "read", "post")
    assert ledger.rules.who(ledger.state, "post", "modify") == [BEN, SU]
    assert ledger.state.node("post").parent == "news"
    assert objections(ledger) == []
    assert (load(*LOG).events, load(*LOG).repeats) == ([], 6)


@pytest.mark.parametrize("length", [3, 7])
@pytest.mark.parametrize("order", [["log", "export"], ["export", "log"], [""]])
def test_a_later_export_has_the_last_word(ledger, tmp_path, order, length):
    closed = LAST | {"site/news/post": node("post", EDITING, data=publish(2020))}
    export = save_export(tmp_path / "export", closed | people(BEN))
    save_lines(tmp_path / "log/audit.jsonl", LOG[:length])
    for name in order:
        import_into(ledger, tmp_path / name, taken_at=None if name == "log" else AFTER)
    import_into(expected := MemoryLedger("enonic", "record"), export)
    assert standing(as_happened(ledger)) == standing(expected)
    assert not as_happened(ledger, at(2)).check("anonymous", "read", "post")
    assert as_happened(ledger, at(3)).check("anonymous", "read", "post")


@pytest.mark.parametrize("order", [["log", "export"], ["export", "log"], [""]])
def test_what_an_editor_did_before_the_first_export_is_not_flagged(ledger, tmp_path, order):
    save_export(tmp_path / "export", LAST | people(ANN))
    save_lines(tmp_path / "log/audit.jsonl", LOG[:3])
    for name in order:
        import_into(ledger, tmp_path / name, taken_at=None if name == "log" else AFTER)
    assert objections(as_happened(ledger)) == []


def test_whoever_later_leaves_a_group_was_in_it(ledger, load):
    load(*LOG)
    assert objections(as_happened(ledger)) == []
    assert ANN not in ledger.state.members(EDITORS)


def test_an_export_older_than_the_log_may_come_after_it(ledger, load, tmp_path):
    load(
        applied(1, ANN, news=OPEN), entry(2, ANN, "content.publish", {}, {"pushedContents": ["site", "news"]})
    )
    import_into(ledger, save_export(tmp_path / "export", FIRST | people(ANN)), taken_at=BEFORE)
    ordered = as_happened(ledger)
    assert [set(rows(ordered, id)) for id in ("site", "news")] == [{EDITORS}, {EDITORS, "everyone"}]
    assert ordered.state.node("news").parent == "site"


def test_xp8_changes_only_the_content_that_it_lists(ledger, site, load):
    load(applied(1, ANN, site=OPEN, own=None))
    assert [id for id in ("site", "news", "own") if "everyone" in rows(ledger, id)] == ["site"]


def test_xp7_merges_into_children_unless_it_overwrites_them(ledger, site, load):
    load(applied_in_xp7(1, "site", OPEN, ["news", "own", "site"]))
    assert set(rows(ledger, "own")) == {EDITORS, BEN, "everyone"}
    assert set(rows(ledger, "news")) == {EDITORS, "everyone"}
    load(applied_in_xp7(2, "site", EDITING, ["news", "own", "site"], overwrite=True))
    assert set(rows(ledger, "own")) == {EDITORS}
    load(
        applied_in_xp7(3, "news", OPEN, ["news"]), applied_in_xp7(4, "news", EDITING, ["news"], inherit=True)
    )
    assert ledger.state.node("news").inherit


def test_published_content_is_gone_once_it_is_deleted(ledger, site, load):
    deletion = entry(
        9, ANN, "content.delete", {"contentPath": "/site"}, {"deletedContents": ["post", "site"]}
    )
    load(*LOG[:3], deletion)
    assert list(ledger.state.resources()) == []


def test_a_group_can_be_emptied_and_deleted(ledger, site, load):
    emptied = load(entry(1, SU, "security.principal.removeRelationships", {"from": EDITORS}))
    assert emptied.events == [f"member.removed {EDITORS} {ANN}"]
    load(entry(2, SU, "security.principal.delete", {"key": EDITORS}))
    assert rows(ledger, "site") == {}


@pytest.mark.parametrize(
    ("type", "params", "warning"),
    [
        ("content.unpublishContent", {"contentIds": ["site"]}, "stays published here"),
        ("content.duplicate", {"contentId": "site"}, "does not say how"),
        (
            "content.publish",
            {"contentPublishInfo": {"from": "2999-01-01T00:00:00Z"}},
            "goes online at a set time",
        ),
        (
            "content.publish",
            {"contentPublishInfo": {"to": "2999-01-01T00:00:00Z"}},
            "goes offline at a set time",
        ),
        ("content.move", {"contentId": "news", "parentContentPath": "/other"}, "stays where it was"),
        (
            "security.principal.addRelationship",
            {"principal": EDITORS, "joins": "role:system.admin"},
            "among the admins",
        ),
    ],
)
def test_what_changes_access_and_is_not_modelled_is_warned_of(site, load, type, params, warning):
    assert warning in load(entry(1, SU, type, params, {"pushedContents": ["site"]})).warnings


def test_an_application_cannot_speak_for_the_core(load):
    imported = load(LOG[3] | {"source": "com.example.app"}, LOG[3] | {"type": "member.added", "data": 7})
    assert imported.events == []
    assert "core did not write (2 in all)" in imported.warnings


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (LOG[2] | {"objects": ["com.enonic.cms.layer:draft:post"]}, "give each project its own ledger"),
        (applied(3, ANN, post={BEN: "FLY"}), r"data.result.post.permissions: '\+fly' is not"),
        (LOG[3] | {"data": {"params": {"principal": BEN}}}, "data.params.joins: is missing"),
        (LOG[3] | {"user": EDITORS}, "user: expected user:NAME"),
    ],
)
def test_a_bad_entry_is_named(load, bad, message):
    with pytest.raises(Invalid, match=f"audit.jsonl, line 2: .*{message}"):
        load(LOG[1], bad)


def test_other_things_that_enonic_writes_are_named(ledger, tmp_path):
    with pytest.raises(Invalid, match=r"save the replies of auditlog\.find"):
        import_into(ledger, save_export(tmp_path / "a", {"x": node("x", {}, type="auditlog")}))
    write(
        tmp_path / "b/dump.json", {"xpVersion": "7.15.0", "timestamp": "2023-03-01T10:00:00Z", "result": {}}
    )
    with pytest.raises(Invalid, match="a system dump of Enonic"):
        import_into(ledger, tmp_path / "b")
