import pytest

from tests.support.routes import nested_route


@pytest.fixture
async def auditor(console_node, visitor):
    return await visitor(await nested_route(console_node.api))


async def test_a_route_shows_who_granted_it_and_who_added_each_person(auditor):
    [row] = [row for row in (await auditor.ok("access", id="doc")).rows if "bob" in row]
    for words in (
        "bob added by hal 1 Mar 2019",
        "cy added by ivy 1 Apr 2020",
        "ann 1 Feb 2018",
        "lab added to staff by gus 1 Jun 2018",
    ):
        assert words in row
    [row] = (await auditor.ok("reach", id="user:bob", q="doc")).rows
    assert "ann 1 Feb 2018 #4 lab added to staff by gus 1 Jun 2018 #5 Added to lab by hal 1 Mar 2019" in row


async def test_the_csv_has_every_link(auditor):
    rows = {row["user"]: row for row in (await auditor.ok("access.csv", id="doc")).records}
    assert [rows["user:cy"][column] for column in ("granted_by", "added_by", "added_entry")] == [
        *("user:ann", "user:ivy", "7")
    ]
    assert "group:lab > group:staff by user:gus at 2018-06-01T00:00:00Z (entry 5)" in rows["user:cy"]["links"]
    assert rows["user:ann"]["added_by"] == ""
