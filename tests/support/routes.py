from tests.support.api import added, created, granted


async def nested_route(api):
    """Make a ledger in which bob and cy read `doc` through two groups, and each link has another maker."""

    def on(day):
        return {"occurred_at": f"{day}T00:00:00Z"}

    ledger = await api.new_ledger(mode="record")
    await ledger.apply(
        created("ann", "doc", **on("2018-01-01")),
        created("gus", "group:staff", "group", **on("2018-01-01")),
        created("hal", "group:lab", "group", **on("2018-01-01")),
        granted("ann", "doc", "group:staff", "read", **on("2018-02-01")),
        added("gus", "group:staff", "group:lab", **on("2018-06-01")),
        added("hal", "group:lab", "bob", **on("2019-03-01")),
        added("ivy", "group:lab", "cy", **on("2020-04-01")),
    )
    return ledger
