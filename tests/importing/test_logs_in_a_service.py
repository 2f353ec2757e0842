"""Cloud Pipeline's and Enonic's logs, imported into a running service."""

import asyncio

from ledger.client import Client
from ledger.importing import import_files
from tests.importing import test_cloud_pipeline_log, test_enonic_log
from tests.importing.test_enonic_any_order import Site
from tests.importing.test_follow import followed
from tests.support.audit_logs import save_lines
from tests.support.cloud_pipeline import granting, line, reply, user
from tests.support.feeds import settled
from tests.support.service_imports import import_to_service


async def test_a_list_of_users_in_the_pipe_names_the_numbers_of_later_lines(api):
    ledger = await api.new_ledger(rules="cloud-pipeline", mode="record")
    log = test_cloud_pipeline_log.LOG
    users = reply([user(1, "ROOT", "ROLE_ADMIN"), user(2, "EVE")])
    promotion = line(8, "ROOT", "Assing role. RoleId=1 UserIds=2") | {
        "timestamp": "2999-01-01T00:00:00.000+0000"
    }
    _, alerts = await followed(ledger, log[:2], [log[2] | {"user": ""}], log, [users], [promotion])
    assert alerts == ["set aside pipe, line 3: user: is missing"]
    assert await ledger.allows("BEN", "read", "FOLDER:7")
    assert not await ledger.allows("BEN", "execute", "FOLDER:7")
    assert await ledger.allows("EVE", "share", "FOLDER:7")


async def test_a_line_about_another_project_is_set_aside(api):
    ledger = await api.new_ledger(rules="enonic", mode="record")
    log = test_enonic_log.LOG
    stray = test_enonic_log.applied(9, "user:system:su", post={}) | {
        "objects": ["com.enonic.cms.layer:draft:post"]
    }
    _, alerts = await followed(ledger, log[:3], [stray], log[3:])
    assert ["give each project its own ledger" in alert for alert in alerts] == [True]
    assert await ledger.allows("user:system:ben", "modify", "post")
    _, alerts = await followed(ledger, log)
    assert alerts == []


async def test_a_log_that_comes_after_a_dump_becomes_its_past(api, tmp_path):
    ledger = await api.new_ledger(rules="cloud-pipeline", mode="record")
    dump = test_cloud_pipeline_log.save_dump(tmp_path, "DEE", {}, {"EVE": 1})
    log = save_lines(tmp_path / "security.json", test_cloud_pipeline_log.LOG)
    with Client(ledger.url, ledger.token) as client:
        remote = client.ledger(ledger.name)
        for path in (dump, log):
            await asyncio.to_thread(import_files, remote, path)
        await settled(ledger)
        then = await asyncio.to_thread(
            remote.check, "user:BEN", "read", "FOLDER:7", at="2023-03-02T00:00:00Z"
        )
    assert then is True
    assert not await ledger.allows("BEN", "read", "FOLDER:7")
    assert await ledger.allows("EVE", "read", "FOLDER:7")
    assert await ledger.allows("DEE", "share", "FOLDER:7")
    assert (await ledger.get("report/violations"))["events"] == []


async def test_an_export_and_then_an_older_log_leave_nothing_refused(api, tmp_path):
    ledger = await api.new_ledger(rules="enonic", mode="record")
    inputs = Site(23).inputs(tmp_path)
    for path, taken_at in (inputs["last"], inputs["log"]):
        await import_to_service(ledger, path, taken_at=taken_at)
    violations = (await ledger.get("report/violations"))["events"]
    # Ann acts on these two after the log has shown ACLs that give her no right.
    assert [(each["outcome"], each["resource"]) for each in violations] == [
        ("flagged", "n3"),
        ("flagged", "a"),
    ]
    assert (await import_to_service(ledger, inputs["last"][0])).events == []


async def test_only_a_revoke_that_the_log_holds_is_said_to_have_removed_nothing(api, tmp_path):
    ledger = await api.new_ledger(rules="cloud-pipeline", mode="record")
    grant = line(1, "ANN", granting("FOLDER:7", "BEN", 1))
    revoke = line(
        2, "ANN", "Deleting permissions for sid: name=cy isPrincipal=true. Entity: class=FOLDER id=7"
    )
    for entry, is_warned_of in ((grant, False), (revoke, True)):
        result = await import_to_service(ledger, save_lines(tmp_path / "security.json", [entry]))
        assert ("nothing removed" in str(result.summary.warnings)) == is_warned_of
