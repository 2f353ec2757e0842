import io
import json
import shutil
import zipfile

import pytest

from ledger.model.errors import Invalid
from tests.support.importing import import_into, rows, write
from tests.support.memory import MemoryLedger


def iri(type, name):
    return f"https://cedar.example/{type}s/{name}"


ADMIN, ANN, BEN, CY = (iri("user", name) for name in ("admin", "ann", "ben", "cy"))
ALL, LAB = iri("group", "all"), iri("group", "lab")
ROOT, USERS, SHARED, HOME, STUDY = (
    iri("folder", name) for name in ("root", "users", "shared", "home", "study")
)
V1, V2, FORM = iri("template", "v1"), iri("template", "v2"), iri("instance", "form")


def sample():
    """Each node's fields, with the arcs that point to it in capitals."""
    return {
        **{user: {} for user in (ADMIN, ANN, BEN, CY)},
        ALL: {"specialGroup": "EVERYBODY", "MEMBEROF": [ADMIN, ANN, BEN, CY]},
        LAB: {"schema:name": "Lab", "MEMBEROF": [BEN], "ADMINISTERS": [BEN, ANN]},
        ROOT: {"schema:name": "/", "isRoot": True, "OWNS": [ADMIN], "CANREAD": [ALL]},
        USERS: {"schema:name": "Users", "CONTAINS": [ROOT], "OWNS": [ADMIN], "CANREAD": [ALL]},
        SHARED: {"schema:name": "Shared", "CONTAINS": [ROOT], "OWNS": [ADMIN], "CANREAD": [ALL]},
        HOME: {"schema:name": "Ann", "CONTAINS": [USERS], "OWNS": [ANN]},
        STUDY: {
            "schema:name": "Shared",
            "CONTAINS": [HOME],
            "OWNS": [ANN],
            "CANREAD": [LAB],
            "EDITOR_ROLE": [LAB],
        },
        V2: {"schema:name": "Intake 2", "CONTAINS": [STUDY], "OWNS": [ANN], "bibo:status": "bibo:draft"},
        V1: {
            "schema:name": "Intake",
            "bibo:status": "bibo:published",
            "everybodyPermission": "write",
            "CONTAINS": [HOME],
            "OWNS": [ANN],
            "PREVIOUSVERSION": [V2],
        },
        FORM: {"schema:name": "Form", "CONTAINS": [SHARED], "OWNS": [BEN]},
    }


def node_archive(id, node):
    type = id.split("/")[-2][:-1]
    arcs = [{"sourceId": s, "label": key, "targetId": id} for key in node if key.isupper() for s in node[key]]
    fields = {key: value for key, value in node.items() if not key.isupper()}
    roles = ["filesystemAdministrator"] if id == ADMIN else ["templateCreator"]
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("resource.json", json.dumps({"@id": id, "resourceType": type, **fields}))
        archive.writestr("arcs-incoming.json", json.dumps(arcs))
        archive.writestr("content.json", json.dumps({"apiKeys": [{"key": "SECRET"}], "roles": roles}))
    return data.getvalue()


@pytest.fixture
def ledger():
    return MemoryLedger("cedar", "record")


@pytest.fixture
def export(tmp_path_factory):
    def export(nodes):
        folder = tmp_path_factory.mktemp("export")
        for id, node in nodes.items():
            *_, types, name = id.split("/")
            top = types if types in ("users", "groups") else "resources"
            write(folder / top / name[:2] / f"{name}.zip", node_archive(id, node))
        return folder

    return export


def test_checks_give_the_answers_of_cedar(ledger, export):
    warnings = import_into(ledger, export(sample())).warnings

    assert ledger.check(f"user:{BEN}", "write", V2)
    assert not ledger.check(f"user:{BEN}", "publish", V2)
    assert ledger.check(f"user:{ANN}", "publish", V2)
    assert not ledger.check(f"user:{BEN}", "read", V1)
    assert not ledger.check(f"user:{ANN}", "update", V1)
    assert not ledger.check(f"user:{ANN}", "create_draft", V1)
    assert ledger.check(f"user:{CY}", "read", FORM)
    assert ledger.check(f"user:{CY}", "read", "/Users")
    assert not ledger.check(f"user:{CY}", "read", HOME)
    assert ledger.check(f"user:{ADMIN}", "write", HOME)
    assert ledger.state.node(HOME).parent == "/Users"
    assert ledger.state.node(V2).name == "Intake 2"
    assert "several administrators" in warnings
    assert not any(b"SECRET" in entry for entry in ledger.encoded)
    assert import_into(ledger, export(sample())).events == []


def test_an_edited_export_logs_exactly_the_edit(ledger, export):
    import_into(ledger, export(nodes := sample()))
    nodes[LAB]["MEMBEROF"] = [CY]
    nodes[STUDY]["EDITOR_ROLE"] = []
    nodes[V2] |= {"schema:name": "Intake II", "bibo:status": "bibo:published"}
    nodes[FORM] |= {"CONTAINS": [STUDY], "OWNS": [CY]}

    assert import_into(ledger, export(nodes)).events == [
        f"permission.granted {STUDY} group:{LAB} read",
        f"resource.moved {FORM} {STUDY}",
        f"owner.changed {FORM} user:{CY}",
        f"resource.renamed {V2} Intake II",
        f"resource.published {V2}",
        f"member.removed group:{LAB} user:{BEN}",
        f"member.added group:{LAB} user:{CY}",
    ]


def test_pruning_deletes_what_is_gone_after_moving_out_what_is_not(ledger, export):
    import_into(ledger, export(nodes := sample()))
    del nodes[STUDY], nodes[LAB], nodes[BEN], nodes[FORM]
    nodes[V2]["CONTAINS"] = [HOME]

    assert import_into(ledger, export(nodes), prune=True).events == [
        f"resource.moved {V2} {HOME}",
        f"resource.deleted {STUDY}",
        f"resource.deleted {FORM}",
        f"resource.deleted group:{LAB}",
        f"resource.deleted user:{BEN}",
    ]


@pytest.mark.parametrize("packing", ["zip", "gztar"])
def test_the_export_may_be_packed(ledger, export, tmp_path, packing):
    import_into(ledger, shutil.make_archive(tmp_path / "export", packing, export(sample())))
    assert rows(ledger, STUDY) == {f"group:{LAB}": "write"}


def test_folders_that_hold_each_other_are_an_error(ledger, export):
    nodes = sample()
    nodes[HOME]["CONTAINS"] = [STUDY]
    with pytest.raises(Invalid, match=r"\.zip: .* lies inside itself"):
        import_into(ledger, export(nodes))


def test_a_damaged_archive_is_named(ledger, export):
    folder = export(sample())
    write(folder / "resources/st/study.zip", node_archive(STUDY, {})[:-30])
    with pytest.raises(Invalid, match=r"study\.zip: cannot be read"):
        import_into(ledger, folder)
