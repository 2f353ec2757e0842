import json

import pytest

from ledger.model.errors import Invalid
from tests.support.importing import import_into, rows, write
from tests.support.memory import MemoryLedger


def entity(acl_class, id, name, owner="ANN", **more):
    return {"id": id, "aclClass": acl_class, "name": name, "owner": owner, "mask": 15, **more}


def grants(entity, **masks):
    sids = {name: {"name": name, "principal": not name.startswith(("ROLE_", "LAB"))} for name in masks}
    return {"entity": entity, "permissions": [{"sid": sids[name], "mask": masks[name]} for name in masks]}


def sample():
    pipeline = entity("PIPELINE", 7, "align", "cy", parentFolderId=7, repositoryToken="SECRET")
    reports = entity("FOLDER", 7, "reports", parentId=3, pipelines=[pipeline])
    top = entity("FOLDER", 3, "genomics", childFolders=[reports], storages=[entity("DATA_STORAGE", 1, "raw")])
    tool = {"id": 5, "image": "library/bwa", "owner": "ANN", "registryId": 1, "toolGroupId": 2}
    registry = entity("DOCKER_REGISTRY", 1, "main", groups=[entity("TOOL_GROUP", 2, "library", tools=[tool])])
    return {
        "tree": {"aclClass": "FOLDER", "childFolders": [top]},
        "registries": {"registries": [registry]},
        "users": [
            {"userName": "BEN", "roles": [{"name": "ROLE_STAFF"}], "groups": ["lab"], "attributes": "SECRET"},
            {
                "userName": "DEE",
                "roles": [{"name": "ROLE_STAFF"}, {"name": "ROLE_FOLDER_MANAGER"}],
                "groups": [],
            },
            {"userName": "ROOT", "roles": [{"name": "ROLE_ADMIN"}], "admin": True},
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
            write(folder / f"{name}.json", {"payload": payload, "status": "OK"})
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
        (grants(entity("FOLDER", 7, "x"), BEN=-1), r"permissions\[0\].mask: expected int >= 0"),
    ],
)
def test_a_reply_that_cannot_be_trusted_is_an_error(load, payload, message):
    with pytest.raises(Invalid, match=f"bad.json, line 1: .*{message}"):
        load(sample() | {"bad": payload})
