import json

import pytest

from ledger.model.errors import Invalid
from tests.support.cloud_pipeline import entity, grants, reply, role, root, user
from tests.support.importing import import_into, rows, write
from tests.support.memory import MemoryLedger


def sample():
    storage = entity("DATA_STORAGE", 1, "raw", parentFolderId=3, type="S3", shared=False, sensitive=False)
    pipeline = entity("PIPELINE", 7, "align", "cy", parentFolderId=7, repositoryToken="SECRET")
    reports = entity("FOLDER", 7, "reports", parentId=3, pipelines=[pipeline])
    top = entity("FOLDER", 3, "genomics", childFolders=[reports], storages=[storage])
    tool = {"id": 5, "image": "library/bwa", "owner": "ANN", "registryId": 1, "toolGroupId": 2}
    registry = entity(
        "DOCKER_REGISTRY",
        1,
        "main",
        userName="robot",
        password="SECRET",
        groups=[entity("TOOL_GROUP", 2, "library", tools=[tool])],
    )
    return {
        "tree": root(childFolders=[top]),
        "registries": {"registries": [registry]},
        "users": [
            user(2, "BEN", "ROLE_STAFF", groups=["lab"]),
            user(3, "DEE", "ROLE_STAFF", "ROLE_FOLDER_MANAGER"),
            user(1, "ROOT", "ROLE_ADMIN"),
        ],
        "grant-3": grants(entity("FOLDER", 3, "genomics"), ROLE_STAFF=21, LAB=32),
        "grant-7": grants(entity("FOLDER", 7, "reports", parentId=3), BEN=25, EVE=0),
        "grant-r": grants(entity("DOCKER_REGISTRY", 1, "main"), DEE=3 + 16),
    }


@pytest.fixture
def ledger():
    return MemoryLedger("cloud-pipeline", "record")


@pytest.fixture
def load(ledger, tmp_path_factory):
    def load(replies, **options):
        folder = tmp_path_factory.mktemp("dump")
        for name, payload in replies.items():
            write(folder / f"{name}.json", reply(payload))
        return import_into(ledger, folder, **options)

    return load


def test_checks_give_the_answers_of_cloud_pipeline(ledger, load):
    load(sample())

    assert rows(ledger, "FOLDER:7") == {"user:BEN": "execute read -write"}
    assert ledger.check("user:BEN", "write", "DATA_STORAGE:1")
    assert not ledger.check("user:BEN", "execute", "DATA_STORAGE:1")
    assert ledger.check("user:BEN", "execute", "PIPELINE:7")
    assert not ledger.check("user:BEN", "write", "PIPELINE:7")
    assert ledger.check("user:CY", "share", "PIPELINE:7")
    assert ledger.check("user:DEE", "create", "FOLDER:7")
    assert ledger.check("user:DEE", "execute", "TOOL:5")
    assert not ledger.check("user:DEE", "read", "TOOL:5")
    assert ledger.check("user:ROOT", "write", "TOOL:5")
    assert not any(b"SECRET" in entry for entry in ledger.encoded)
    assert load(sample()).events == []


def test_an_edited_dump_logs_exactly_the_edit(load):
    load(dump := sample())
    dump["grant-7"]["permissions"][0]["mask"] = 5
    dump["users"][0]["groups"] = []
    assert load(dump).events == [
        "permission.granted FOLDER:7 user:BEN write",
        "permission.revoked FOLDER:7 user:BEN execute",
        "member.removed group:LAB user:BEN",
    ]


def test_a_tree_alone_leaves_the_rows_and_prunes_only_its_own_kinds(load):
    load(sample())
    tree = sample()["tree"]
    tree["childFolders"][0]["childFolders"] = []
    assert load({"tree": tree}).events == []
    assert load({"tree": tree}, prune=True).events == ["resource.deleted FOLDER:7 recursive=True"]


def test_a_folder_moved_to_the_top_keeps_its_rows_and_inherits_no_more(ledger, load):
    load(sample())
    tree = sample()["tree"]
    tree["childFolders"].append(tree["childFolders"][0]["childFolders"].pop() | {"parentId": None})
    load({"tree": tree})
    assert ledger.check("user:BEN", "execute", "PIPELINE:7")
    assert not ledger.check("user:DEE", "read", "PIPELINE:7")
    assert load({"tree": tree}).events == []


def test_replies_may_be_run_together_in_one_file(ledger, tmp_path):
    replies = "".join(
        json.dumps({"status": "OK", "payload": sample()[name]}) for name in ("grant-7", "users")
    )
    imported = import_into(ledger, write(tmp_path / "replies", replies))
    assert ledger.state.node("FOLDER:7").parent == "FOLDER:3"
    assert "created a parent that is not shown" in imported.warnings


@pytest.mark.parametrize(
    ("payload", "message"),
    [
        ({"entityId": 7, "entityClass": "FOLDER", "permissions": []}, "merged .* save GET /grant instead"),
        (grants(entity("FOLDER", 8, "x"), BEN=1, **{"\ud800": 1}), "lone surrogate"),
        (grants(entity("FOLDER", 8, "x"), BEN=-1), r"permissions\[0\].mask: expected int >= 0"),
        (grants(entity("FOLDER", 7, "reports"), BEN=1), "has other rows for FOLDER:7 than an earlier reply"),
    ],
)
def test_a_reply_that_cannot_be_trusted_is_an_error(load, payload, message):
    with pytest.raises(Invalid, match=f"wrong.json, line 1: .*{message}"):
        load(sample() | {"wrong": payload})


def test_a_storage_admin_is_among_those_who_may_read_a_storage(ledger, load):
    dump = sample()
    dump["users"].append(user(4, "EVE", "ROLE_STORAGE_ADMIN"))
    load(dump)
    assert "user:EVE" in ledger.rules.who(ledger.state, "DATA_STORAGE:1", "read")
    assert ledger.rules.what(ledger.state, "user:EVE", "share") == ["DATA_STORAGE:1"]


def test_a_row_for_the_role_of_all_users_is_public_until_somebody_lacks_it(ledger, load):
    load({"grant": grants(entity("FOLDER", 3, "genomics"), ROLE_USER=1)})
    assert ledger.rules.open_to(ledger.state, "FOLDER:3", "read") == "authenticated"
    load({"users": [user(1, "BEN"), user(2, "CY", roles=[])]})
    assert ledger.rules.who(ledger.state, "FOLDER:3", "read") == ["user:ANN", "user:BEN"]


@pytest.mark.parametrize(
    "part",
    [
        user(2, "BEN", "ROLE_STAFF", groups=["lab"]),
        entity("FOLDER", 7, "reports", parentId=3),
        entity(
            "FOLDER",
            3,
            "genomics",
            childFolders=[entity("FOLDER", 7, "reports")],
            storages=[entity("DATA_STORAGE", 1, "raw")],
        ),
        root(childFolders=[entity("FOLDER", 7, "reports", parentId=3)]),
        root(childFolders=[entity("FOLDER", 3, "genomics", mask=1)]),
        entity("DOCKER_REGISTRY", 1, "main", userName="robot"),
        grants(user(7, "BEN"), DEE=1),
    ],
    ids=["whoami", "a folder", "one level", "projects", "not an admin's", "a registry", "a user's profile"],
)
def test_a_part_changes_and_prunes_nothing(load, part):
    load(sample())
    assert load({"part": part, "same": sample()["grant-3"]}, prune=True).events == []


@pytest.mark.parametrize(
    ("payload", "warning"),
    [
        (entity("FOLDER", 9, "x", locked=True), "a locked object"),
        (entity("DATA_STORAGE", 9, "x", mountStatus="READ_ONLY"), "READ_ONLY"),
        (entity("DATA_STORAGE", 9, "x", shared=True), "external users"),
        (entity("DATA_STORAGE", 9, "x", sensitive=True), "sensitive"),
        (entity("DATA_STORAGE", 9, "x", sourceStorageId=1), "mirrors another"),
        (entity("TOOL", 9, "x", link=5), "a link to another"),
        (user(9, "X", blocked=True), "a blocked user"),
        (user(9, "X", activeQuotas=[{"id": 1, "quotaGroup": "STORAGE"}]), "over a quota"),
        (user(9, "X", allowedRunners=[{"name": "BEN", "principal": True}]), "launch runs as a user"),
        ([user(id, f"X{id}", "ROLE_STORAGE_ARCHIVE_READER") for id in (8, 9)], "lack here (2 in all)"),
        ([role("ROLE_STAFF", blocked=True)], "a blocked group"),
        ([{"groupName": "LAB", "blocked": True}], "a blocked group"),
        (grants(entity("FOLDER", 9, "x"), ROLE_ANONYMOUS_USER=1), "people with no account"),
        (grants(entity("FOLDER", 9, "x"), LAB=1, ROLE_STAFF=2), "a user's first group decides"),
    ],
)
def test_what_changes_access_and_is_not_modelled_is_warned_of(load, payload, warning):
    assert warning in load({"a": entity("FOLDER", 1, "plain"), "b": payload}).warnings


def test_a_dump_in_which_every_id_has_another_name_is_doubted(load):
    assert "another installation" not in load(sample()).warnings
    others = [entity("FOLDER", 3, "a"), entity("FOLDER", 7, "b"), entity("PIPELINE", 7, "c")]
    assert "another installation" in load({"tree": others}).warnings
