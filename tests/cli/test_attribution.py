from tests.support.routes import nested_route


async def test_commands_say_who_made_each_link(api, command):
    name = (await nested_route(api)).name
    lines = (await command("check", name, "bob", "read", "doc", "--explain")).out.splitlines()
    assert [line.split()[:3] for line in lines[2:4]] == [
        ["6", "2019-03-01T00:00:00Z", "user:hal"],
        ["5", "2018-06-01T00:00:00Z", "user:gus"],
    ]
    report = await command("report", name, "--section", "holdings", "--principal", "bob")
    assert "user:hal 2019-03-01 > user:gus 2018-06-01 > user:ann 2018-02-01" in report.out
