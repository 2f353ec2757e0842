import io
import json
import shutil
import zipfile

import pytest

from ledger.importing.options import Format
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
        **{user: {} for user in (ANN, BEN, CY)},
        ADMIN: {"roles": [*ROLES, "filesystemAdministrator"], "permissions": DO_ALL},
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
        V2: {
            "schema:name": "Intake 2",
            "CONTAINS": [STUDY],
            "OWNS": [ANN],
            "bibo:status": "bibo:draft",
            "pav:previousVersion": {"id": V1},
        },
        V1: {
            "schema:name": "Intake",
            "bibo:status": "bibo:published",
            "everybodyPermission": "write",
            "CONTAINS": [HOME],
            "OWNS": [ANN],
            "PREVIOUSVERSION": [V2],
            "DERIVEDFROM": [FORM],
        },
        FORM: {"schema:name": "Form", "CONTAINS": [SHARED], "OWNS": [BEN]},
    }


ROLES = ["defaultUser", "templateCreator", "metadataCreator"]
READ_ALL = "permission_not_readable_node_read"
DO_ALL = [READ_ALL, "permission_not_writable_node_write", "permission_not_writable_node_permissions_update"]


def node_archive(id, node):
    """A node's zip, with the fields that CEDAR's FolderServer classes always serialise."""
    type = id.split("/")[-2][:-1]
    arcs = [{"sourceId": s, "label": key, "targetId": id} for key in node if key.isupper() for s in node[key]]
    fields = {"@id": id, "resourceId": {"id": id}, "resourceType": type, "schema:name": None}
    if type == "user":
        fields |= {"apiKeys": ["SECRET"], "roles": ROLES, "permissions": ["permission_template_read"]}
    elif type == "group":
        fields |= {"specialGroup": None}
    else:
        fields |= {"isOpen": False, "everybodyPermission": None, "ownedBy": node.get("OWNS", [None])[0]}
        fields |= {"isRoot": False} if type == "folder" else {"pav:derivedFrom": None}
    if type == "template":
        fields |= {"pav:version": "0.0.1", "pav:previousVersion": None, "isLatestVersion": True}
    fields |= {key: value for key, value in node.items() if not key.isupper()}
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("resource.json", json.dumps(fields, indent=2))
        archive.writestr("arcs-incoming.json", json.dumps(arcs, indent=2))
        if type not in ("folder", "group"):
            archive.writestr("content.json", json.dumps({"@id": id, "apiKeys": [{"key": "SECRET"}]}))
    return data.getvalue()


def folder_of(id, nodes):
    """Where ImpexExportAll puts a node: below its parent's folder, under the first two letters of its id."""
    *_, types, name = id.split("/")
    if parents := nodes.get(id, {}).get("CONTAINS"):
        above = folder_of(parents[0], nodes | {id: {}})
    else:
        above = types if types in ("users", "groups") else "resources"
    return f"{above}/{name[:2]}/{name}"


@pytest.fixture
def ledger():
    return MemoryLedger("cedar", "record")


@pytest.fixture
def export(tmp_path_factory):
    def export(nodes):
        folder = tmp_path_factory.mktemp("export")
        for id, node in nodes.items():
            write(folder / f"{folder_of(id, nodes)}.zip", node_archive(id, node))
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
    assert ledger.state.node(V2).predecessor == V1
    assert "several administrators" in warnings
    assert "skipped" not in warnings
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
    nodes[ALL]["MEMBEROF"].remove(BEN)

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


def test_all_in_an_open_folder_is_public_until_it_is_closed(ledger, export):
    nodes = sample()
    nodes[STUDY]["isOpen"] = True
    import_into(ledger, export(nodes))
    assert ledger.rules.open_to(ledger.state, V2, "read") == "everyone"
    assert not ledger.check("anonymous", "write", V2)
    assert not ledger.check("anonymous", "read", V1)
    assert import_into(ledger, export(sample())).events == [f"permission.revoked {STUDY} everyone"]


def test_an_admin_is_whoever_has_the_permissions_that_cedar_checks(ledger, export):
    nodes = sample()
    nodes[ADMIN]["permissions"] = ["permission_template_read"]
    nodes[CY]["permissions"] = DO_ALL
    import_into(ledger, export(nodes))
    assert set(ledger.state.members("role:admin")) == {f"user:{CY}"}


@pytest.mark.parametrize(
    ("id", "fields", "warning"),
    [
        (BEN, {"roles": ["defaultUser"]}, "lacks templateCreator"),
        (BEN, {"roles": [*ROLES, "groupPrivilegedAdministrator"]}, "may change every group"),
        (BEN, {"permissions": [READ_ALL]}, "some of an admin's permissions"),
        (ALL, {"MEMBEROF": [ADMIN, ANN]}, "not in the group of everybody, yet has its rows here (2 in all)"),
        (USERS, {"isOpen": True}, "a top folder is open"),
        (
            FORM,
            {"everybodyPermission": "read"},
            "no grant behind it, so only CEDAR's search heeds it (2 in all)",
        ),
        (FORM, {"EDITOR_ROLE": [CY]}, "who here may also share (2 in all)"),
    ],
)
def test_what_changes_access_and_is_not_modelled_is_warned_of(ledger, export, id, fields, warning):
    nodes = sample()
    assert warning not in import_into(ledger, export(nodes)).warnings
    nodes[id] |= fields
    assert warning in import_into(ledger, export(nodes)).warnings


def test_a_branch_of_versions_is_imported_and_warned_of(ledger, export):
    nodes = sample()
    nodes[branch := iri("template", "v3")] = nodes[V2]
    assert "a version stands alone" in import_into(ledger, export(nodes)).warnings
    assert ledger.check(f"user:{BEN}", "write", branch)


def test_a_draft_whose_folder_is_missing_does_not_land_beside_its_source(ledger, export):
    nodes = sample()
    del nodes[STUDY]
    import_into(ledger, export(nodes))
    assert ledger.state.node(V2).parent is None


def test_a_part_of_an_export_prunes_nothing_outside_it(ledger, export):
    import_into(ledger, folder := export(nodes := sample()))
    for part in (f"{folder_of(HOME, nodes)}.zip", "users/cy/cy.zip", "users/cy", "groups/la"):
        assert import_into(ledger, folder / part, Format.CEDAR, prune=True).events == []


def test_the_export_of_another_installation_is_refused(ledger, export):
    import_into(ledger, export(sample()))
    with pytest.raises(Invalid, match=r"is from 'other\.example', and the ledger holds 'cedar\.example'"):
        import_into(ledger, export({"https://other.example/folders/root": {"isRoot": True}}))


def test_a_node_left_behind_by_an_earlier_export_is_an_error(ledger, export):
    folder = export(nodes := sample())
    nodes[FORM]["CONTAINS"] = [HOME]
    write(folder / f"{folder_of(FORM, nodes)}.zip", node_archive(FORM, nodes[FORM]))
    with pytest.raises(Invalid, match="export again into an empty folder"):
        import_into(ledger, folder)


def test_a_reply_of_permissions_is_named_with_what_to_save(ledger, tmp_path):
    reply = {"owner": {"@id": ANN}, "userPermissions": [], "groupPermissions": []}
    with pytest.raises(Invalid, match=r"is CEDAR's reply .* ImpexExportAll"):
        import_into(ledger, write(tmp_path / "permissions.json", reply))
