from tests.support.api import created, granted


async def test_an_entry_that_moves_only_a_deadline_shows_both_deadlines(console_node, visitor):
    ledger = await console_node.api.new_ledger()
    grants = (
        granted("ann", "doc", "bob", "read", expires_at=f"{year}-01-01T00:00:00Z") for year in (2998, 2999)
    )
    await ledger.apply(created("ann", "doc"), *grants)
    page = await (await visitor(ledger)).ok("entry", position=3)
    assert "read until 1 Jan 2998 00:00" in page.text
    assert "read until 1 Jan 2999 00:00" in page.text
