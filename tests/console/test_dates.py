from tests.support.api import created, granted


async def test_compare_counts_all_of_its_first_and_last_day(console_node, visitor):
    ledger = await console_node.api.new_ledger()
    times = {
        "before": "2023-12-31T23:59:59Z",
        "first": "2024-01-01T00:00:00Z",
        "last": "2024-03-31T23:59:59Z",
        "later": "2024-04-01T00:00:00Z",
    }
    await ledger.apply(
        created("ann", "doc", occurred_at="2023-01-01T00:00:00Z"),
        *(granted("ann", "doc", user, "read", occurred_at=time) for user, time in times.items()),
    )
    auditor = await visitor(ledger)
    quarter = {"from": "2024-01-01", "at": "2024-03-31"}
    table = await auditor.ok("compare.csv", **quarter)
    assert [row["user"] for row in table.records] == ["user:first", "user:last"]
    assert (
        "from the start of 1 Jan 2024 to the end of 31 Mar 2024"
        in (await auditor.ok("compare", **quarter)).text
    )
