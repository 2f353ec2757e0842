import json

import pytest

from tests.importing.test_cedar import ANN as CEDAR_ANN
from tests.importing.test_cedar import HOME, node_archive
from tests.support import arvados, cloud_pipeline, enonic
from tests.support.importing import write
from tests.support.names import erase, look_up, names_of
from tests.support.service_imports import import_to_service

NAMES = ["Ann Quill", "quill@example.com"]


def from_arvados(folder):
    user = {"uuid": arvados.ANN, "first_name": "Ann", "last_name": "Quill", "username": NAMES[1]}
    write(folder / "users.json", arvados.page("user", [user]))
    return "arvados", f"user:{arvados.ANN}"


def from_cedar(folder):
    user = {"firstName": "Ann", "lastName": "Quill", "email": NAMES[1]}
    home = {"schema:name": "Ann Quill", "isUserHome": True, "OWNS": [CEDAR_ANN]}
    write(folder / "users/ann.zip", node_archive(CEDAR_ANN, user))
    write(folder / "folders/home.zip", node_archive(HOME, home))
    return "cedar", f"user:{CEDAR_ANN}"


def from_cloud_pipeline(folder):
    user = cloud_pipeline.user(1, "AQ", attributes={"Name": NAMES[0], "Email": NAMES[1]})
    write(folder / "users.json", cloud_pipeline.reply([user]))
    return "cloud-pipeline", "user:AQ"


def from_enonic(folder):
    nodes = enonic.identity({"user:system:aq": []})
    data = f'<string name="displayName">{NAMES[0]}</string><string name="email">{NAMES[1]}</string></data>'
    nodes["identity/system/users/aq"] = nodes["identity/system/users/aq"].replace("</data>", data)
    enonic.save_export(folder, nodes)
    return "enonic", "user:system:aq"


def from_a_table_of_names(folder):
    write(folder / "people.csv", f"Principal,Display Name,Email\nu1,{NAMES[0]},{NAMES[1]}\n")
    return "standard", "user:u1"


def from_a_table_of_rights(folder):
    write(
        folder / "acl.csv", f"resource,principal,rights,display_name,aliases\nr,u1,read,{','.join(NAMES)}\n"
    )
    return "standard", "user:u1"


SOURCES = (
    from_arvados,
    from_cedar,
    from_cloud_pipeline,
    from_enonic,
    from_a_table_of_names,
    from_a_table_of_rights,
)


@pytest.mark.parametrize("source", SOURCES)
async def test_an_import_sets_names_outside_the_log_and_never_brings_erased_ones_back(api, tmp_path, source):
    rules, user = source(tmp_path)
    ledger = await api.new_ledger(rules=rules, mode="record")
    assert (await import_to_service(ledger, tmp_path, dry_run=True)).summary.named == 1
    assert (await import_to_service(ledger, tmp_path, names=False)).summary.named == 0
    assert await names_of(ledger) == {}
    assert (await import_to_service(ledger, tmp_path)).summary.named == 1
    assert await names_of(ledger) == {user: NAMES}
    assert "quill" not in json.dumps(await ledger.pages("events", "events")).lower()
    size = await ledger.size()
    await import_to_service(ledger, tmp_path)
    assert await ledger.size() == size

    await erase(ledger, user)
    again = await import_to_service(ledger, tmp_path)
    assert await names_of(ledger) == {}
    assert "someone who was erased" in " ".join(again.summary.warnings)


async def test_a_table_of_names_takes_no_member_from_a_group(api, tmp_path):
    ledger = await api.new_ledger()
    await import_to_service(ledger, write(tmp_path / "members.csv", "group,member\nlab,u1\n"))
    names = write(tmp_path / "names.csv", "Login,Who\nu2,Bo\nlab,The lab\n")
    result = await import_to_service(ledger, names, mapping={"Login": "principal", "Who": "display_name"})
    assert (result.events, await names_of(ledger)) == ([], {"group:lab": ["The lab"], "user:u2": ["Bo"]})


async def test_an_older_log_row_leaves_a_later_name_and_logs_none(api, tmp_path):
    ledger = await api.new_ledger(rules="arvados", mode="record")
    old, new = ({"uuid": arvados.ANN, "username": name} for name in ("quill1", "quill2"))
    for number, before, after in (2, old, new), (1, None, old):
        row = arvados.log_row(number, arvados.ROOT, "update" if before else "create", before, after)
        await import_to_service(ledger, write(tmp_path / "logs.json", arvados.page("log", [row])))
    assert await names_of(ledger) == {f"user:{arvados.ANN}": [None, "quill2"]}
    assert "quill" not in json.dumps(await ledger.pages("events", "events"))


async def test_an_irods_user_is_found_by_their_login(api, tmp_path):
    ledger = await api.new_ledger(rules="irods", mode="record")
    listing = "/lab/home/ann:\n        ACL - ann#lab:own   \n        Inheritance - Disabled\n"
    await import_to_service(ledger, write(tmp_path / "ils.txt", listing))
    assert (await look_up(ledger, "ann"), await names_of(ledger)) == (["user:ann#lab"], {})
