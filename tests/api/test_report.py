from tests.support.api import created, granted, updated
from tests.support.auditing import ledger_with


async def test_holdings_have_one_item_for_each_route(api):
    ledger = await ledger_with(
        api,
        """
        system created top kind=folder
        system created doc kind=file parent=top owner=ann
        system added group:lab member=bob
        system added group:staff member=group:lab
        system granted top principal=group:staff allow=write
        system granted doc principal=bob allow=read
        system added role:admin member=root
        """,
    )
    holdings = await ledger.pages("report/holdings", "holdings", under="doc", limit=1)
    everything = "read write publish manage share"
    assert [(h["user"], " ".join(h["actions"]), h["route"]) for h in holdings] == [
        ("user:ann", everything, "owner of doc"),
        ("user:bob", "read", "row on doc"),
        ("user:bob", "write", "member of group:lab > member of group:staff > row on top"),
        ("user:root", everything, "admin"),
    ]
    assert [step["position"] for step in holdings[2]["because"]] == [3, 4, 5, 2]
    await ledger.apply(granted("system", "top", "everyone", "read"))
    (held,) = await ledger.pages("report/holdings", "holdings", under="doc", principal="anonymous")
    assert (held["actions"], held["route"]) == (["read"], "as everyone > row on top")


async def test_a_resource_is_unmanaged_if_only_the_admin_role_can_manage_it(api):
    ledger = await ledger_with(
        api,
        """
        system added role:admin member=root
        system created roots kind=folder owner=root
        system created locked kind=folder owner=ann
        ann granted locked principal=ann allow=write
        """,
        rules="irods",
    )
    assert await ledger.get("report/unmanaged") == {
        "unmanaged": [{"resource": "locked", "kind": "folder", "owner": None}],
        "action": "own",
        "admins": 1,
        "next": None,
        "position": 4,
    }
    assert (await ledger.get("report/unmanaged", at=3))["unmanaged"] == []


async def test_violations_up_to_a_time_include_the_refusals_since_the_last_change(api):
    ledger = await api.new_ledger(mode="record")
    await ledger.submit(
        created("ann", "doc", occurred_at="2020-01-01T00:00:00Z"),
        updated("bob", "doc", occurred_at="2021-01-01T00:00:00Z"),
        updated("bob", "gone", occurred_at="2022-01-01T00:00:00Z"),
        updated("bob", "doc", occurred_at="2024-01-01T00:00:00Z"),
    )

    async def outcomes(**query):
        return [item["outcome"] for item in await ledger.pages("report/violations", "events", **query)]

    assert await outcomes(at="2023-01-01T00:00:00Z") == ["flagged", "refused"]
    assert await outcomes(since="2021-06-01T00:00:00Z", limit=1) == ["refused", "flagged"]
    assert await outcomes(under="doc") == ["flagged", "flagged"]
