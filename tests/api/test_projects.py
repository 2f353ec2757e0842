"""Arvados's projects are groups, and yet resources in every list."""

import pytest

from tests.support.api import added, created, deleted, granted

STUDY = "group:study"
TOP = "group:top"


@pytest.fixture(scope="module")
async def ledger(api):
    ledger = await api.new_ledger(rules="arvados", mode="record")
    await ledger.apply(
        added("system", "role:admin", "dee"),
        created("system", STUDY, "project", owner="user:ann"),
        created("system", TOP, "project"),
        created("system", "group:lab", "group", owner="user:ann"),
        granted("system", STUDY, "everyone", "can_read"),
        deleted("ann", STUDY),
    )
    return ledger


@pytest.mark.parametrize(("user", "projects"), [("ann", [STUDY]), ("ben", [STUDY]), ("dee", [STUDY, TOP])])
async def test_what_lists_projects_and_no_other_group(ledger, user, projects):
    assert (await ledger.get("what", principal=f"user:{user}", action="read", at=5))["resources"] == projects


async def test_the_reports_list_projects(ledger):
    async def listed(report, key):
        return {item["resource"] for item in await ledger.pages(f"report/{report}", key, at=5)}

    assert await listed("holdings", "holdings") == {STUDY, TOP}
    assert await listed("public", "public") == {STUDY}
    assert await listed("unmanaged", "unmanaged") == {TOP}


async def test_a_diff_lists_a_project_that_only_one_end_has(ledger):
    both = [{"user": f"user:{user}", "resource": STUDY} for user in ("ann", "dee")]
    assert (await ledger.get("diff", action="read", to=2, **{"from": 1}))["gained"] == both
    assert (await ledger.get("diff", action="read", to=6, **{"from": 5}))["lost"] == both
