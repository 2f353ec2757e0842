import asyncio
import random
from datetime import UTC, datetime, timedelta

import msgspec
import pytest

from ledger.model.tree import lineage
from ledger.service.queries import history
from ledger.wire.history import Item
from tests.support.api import added, created, deleted, event, granted, revoked, updated
from tests.support.histories import generate


def day(number):
    return f"2020-01-{number:02}T00:00:00Z"


def row(user, *allow):
    return {"principal": f"user:{user}", "allow": list(allow), "deny": []}


async def positions(ledger, **query):
    return [item["position"] for item in await ledger.pages("events", "events", **query)]


async def test_an_item_is_the_event_and_what_the_log_added(api):
    ledger = await api.new_ledger()
    sent = granted("ann", "doc", "bob", "write", id="g2", note="T-1", context={"a": "b"}, occurred_at=day(1))
    await ledger.apply(created("ann", "doc", occurred_at=day(2)), granted("ann", "doc", "bob", "read"))
    await ledger.submit(sent, updated("eve", "doc"))

    page = await ledger.get("events")
    first, _, read, item, refused = page["events"]
    assert (first["type"], first["position"], page["next"], page["position"]) == (
        "ledger.created",
        0,
        None,
        4,
    )
    assert item == sent | {
        "allow": ["write"],
        "position": 3,
        "recorded_at": item["recorded_at"],
        "effective_at": read["effective_at"],
        "client": "admin",
        "client_id": item["client_id"],
        "outcome": "applied",
        "late": True,
        "before": {"acl": [row("bob", "read")]},
        "after": {"acl": [row("bob", "read", "write")]},
    }
    assert (refused["outcome"], refused["reason"], "after" in refused) == ("refused", "forbidden", False)
    assert await ledger.get("events/3") == item
    assert (await ledger.call("GET", "events/5")).status == 404


async def test_an_item_shows_what_was_before_and_after(api):
    ledger = await api.new_ledger()
    await ledger.apply(
        created("ann", "doc", "file"),
        event("resource.published", "ann", resource="doc"),
        event("owner.changed", "ann", resource="doc", owner="bob"),
        added("system", "group:lab", "cy"),
        granted("bob", "doc", "cy", "read"),
        granted("bob", "doc", "cy", "read"),
        deleted("bob", "doc"),
    )
    whole = {"kind": "file", "inherit": True}
    assert [(e.get("before"), e.get("after")) for e in (await ledger.get("events", after=0))["events"]] == [
        (None, whole | {"owner": "user:ann", "status": "draft"}),
        ({"status": "draft"}, {"status": "published"}),
        ({"owner": "user:ann"}, {"owner": "user:bob"}),
        ({"is_member": False}, {"is_member": True}),
        ({"acl": []}, {"acl": [row("cy", "read")]}),
        (None, None),
        (whole | {"owner": "user:bob", "status": "published", "acl": [row("cy", "read")]}, None),
    ]


async def test_a_resources_history_has_what_reached_it_from_above(api):
    ledger = await api.new_ledger(rules="irods")
    await ledger.apply(
        created("system", "top", owner="ann"),
        *(created("ann", f"f{number}", "file", parent="top") for number in range(300)),
        granted("ann", "f7", "bob", "read"),
        granted("ann", "top", "cy", "read"),
        granted("ann", "top", "bob", "write", recursive=True),
        deleted("ann", "top", recursive=True),
    )
    *_, grant, deletion = items = await ledger.pages("events", "events", resource="f7")
    assert [item["position"] for item in items] == [9, 302, 304, 305]
    assert (grant["resource"], grant["reached"], grant["before"]) == ("top", 300, {"acl": []})
    assert grant["here"] == {"before": {"acl": [row("bob", "read")]}, "after": {"acl": [row("bob", "write")]}}
    assert list(deletion["here"]) == ["before"]
    assert await positions(ledger, principal="user:cy") == [303, 305]


async def test_a_subtree_is_the_tree_as_it_was_at_each_entry(api):
    ledger = await api.new_ledger()
    await ledger.submit(
        created("ann", "old"),
        created("ann", "new"),
        created("ann", "box", parent="old"),
        created("ann", "doc", parent="box"),
        event("resource.moved", "ann", resource="box", parent="new"),
        updated("ann", "doc"),
        created("eve", "intruder", parent="old"),
        event("resource.copied", "ann", resource="copy", source="doc", parent="old"),
        deleted("ann", "box", recursive=True),
    )
    assert await positions(ledger, subtree="old") == [1, 3, 4, 5, 7, 8]
    assert await positions(ledger, subtree="new") == [2, 5, 6, 8, 9]
    assert await positions(ledger, resource="doc") == [4, 6, 8, 9]


def expected_terms(ledger):
    """For each position what it concerns, and all above that, found by comparing whole states."""
    before = ledger.at(-1)
    for position, entry in enumerate(ledger.entries):
        after = ledger.at(position)
        concerned = {getattr(entry.event, field, None) for field in ("resource", "group", "source")}
        for id in {node.id for state in (before, after) for node in state.nodes()}:
            old, new = ((s.node(id), s.rows(id), s.members(id), s.version(id)) for s in (before, after))
            if old != new and (old[0] or not id.startswith(("user:", "group:", "role:"))):
                concerned.add(id)
        if entry.outcome == "refused":
            meant = getattr(entry.event, "owner" if after.sits_in_owner else "parent", None)
        starts = concerned | ({meant} if entry.outcome == "refused" else set())
        yield concerned, starts | {n.id for s in (before, after) for id in starts for n in lineage(s, id)}
        before = after


@pytest.mark.parametrize("rules", ["standard", "irods", "arvados", "enonic"])
async def test_filters_alone_and_combined_find_what_a_scan_finds(api, rules):
    # In `enforce` mode some events are late, and take effect as they arrive.
    mode, jitter = ("record", 1) if rules in ("standard", "arvados") else ("enforce", 40)
    made, rng = generate(rules, mode, seed=4, length=230), random.Random(rules)
    ledger, start = await api.new_ledger(rules=rules, mode=mode), datetime(2020, 1, 1, tzinfo=UTC)
    events = [
        msgspec.to_builtins(each)
        | {"occurred_at": (start + timedelta(hours=n + rng.randrange(jitter))).isoformat()}
        for n, each in enumerate(made.events)
    ]
    for first in range(0, len(events), 60):
        await ledger.submit(*events[first : first + 60])
        await ledger.get("events", limit=1)
    items = await ledger.pages("events", "events")
    assert [msgspec.convert(item, Item).event.actor for item in items[1:]] == [e.actor for e in made.events]
    terms = list(expected_terms(made.ledger))
    passes = {
        "resource": lambda item, id: id in terms[item["position"]][0],
        "subtree": lambda item, id: id in terms[item["position"]][1],
        "since": lambda item, time: (
            datetime.fromisoformat(item["effective_at"]) >= datetime.fromisoformat(time)
        ),
        "until": lambda item, time: (
            datetime.fromisoformat(item["effective_at"]) <= datetime.fromisoformat(time)
        ),
        "after": lambda item, position: item["position"] > position,
        "before": lambda item, position: item["position"] < position,
        **{key: lambda item, value, key=key: item[key] == value for key in ("actor", "type", "outcome")},
    }

    for count in [1] * 18 + [2] * 14 + [3] * 6:
        one, other = rng.sample(items[1:], 2)
        subject = one.get("resource") or one["group"]
        values = one | {
            **dict.fromkeys(("since", "until"), rng.choice([one, other])["effective_at"]),
            **dict.fromkeys(("after", "before"), other["position"]),
            "resource": subject,
            "subtree": one.get("parent", subject),
        }
        query = {key: values[key] for key in rng.sample(sorted(passes), count)}
        expected = [
            i["position"] for i in items if all(passes[key](i, value) for key, value in query.items())
        ]
        order = rng.choice(["asc", "desc"])
        found = await positions(ledger, order=order, limit=max(2, len(expected) // 3), **query)
        assert found == sorted(expected, reverse=order == "desc"), query


async def test_a_principal_is_found_in_every_field_but_the_actor(api):
    ledger = await api.new_ledger()
    await ledger.submit(
        created("bob", "own"),
        created("system", "doc", owner="bob"),
        granted("system", "doc", "bob", "read"),
        event("acl.replaced", "system", resource="doc", acl=[row("cy", "read")]),
        event("acl.replaced", "eve", resource="doc", acl=[row("bob", "read")]),
        added("system", "group:lab", "bob"),
        deleted("system", "group:lab"),
        revoked("system", "doc", "cy"),
    )
    assert await positions(ledger, principal="user:bob") == [2, 3, 4, 5, 6, 7]
    assert (
        await positions(ledger, principal="group:lab")
        == await positions(ledger, resource="group:lab")
        == [6, 7]
    )


async def test_a_refused_event_is_found_by_its_own_time(api):
    ledger = await api.new_ledger()
    await ledger.submit(
        created("ann", "doc", occurred_at=day(1)),
        updated("eve", "doc", occurred_at=day(9)),
        updated("ann", "doc", occurred_at=day(2)),
        updated("ann", "doc", occurred_at=day(5)),
        updated("eve", "doc", occurred_at=day(20)),
        updated("ann", "doc", occurred_at=day(10)),
    )
    assert await positions(ledger, since=day(5), until=day(10)) == [2, 4, 6]
    assert await positions(ledger, since=day(11)) == [0, 5]
    assert await positions(ledger, until=day(2), order="desc") == [3, 1]
    assert [(await ledger.get("acl", resource="doc", at=day(n)))["position"] for n in (1, 4, 9)] == [1, 3, 4]


@pytest.mark.parametrize("order", ["asc", "desc"])
async def test_paging_5000_results_while_writes_go_on_returns_each_once(api, order):
    ledger = await api.new_ledger()
    await ledger.apply(created("ann", "doc"), *[updated("ann", "doc")] * 4999)
    found, cursor = [], None
    for _ in range(20):
        page, _ = await asyncio.gather(
            ledger.get("events", resource="doc", order=order, limit=250, cursor=cursor),
            ledger.apply(updated("ann", "doc")) if cursor else asyncio.sleep(0),
        )
        found += [item["position"] for item in page["events"]]
        cursor = page["next"]
    assert (found, cursor) == (sorted(range(1, 5001), reverse=order == "desc"), None)


async def test_a_page_that_runs_out_of_time_is_short_and_goes_on(api, monkeypatch):
    monkeypatch.setattr(history, "SEARCH_SECONDS", 0)
    ledger = await api.new_ledger()
    await ledger.apply(created("bob", "mine"), created("ann", "doc"), *[updated("ann", "doc")] * 300)
    await ledger.apply(updated("bob", "mine"))
    bob = await ledger.with_new_token("audit", user="user:bob")
    assert len((await bob.get("events"))["events"]) == 1
    assert await positions(bob) == [1, 303]
    assert await positions(bob, order="desc") == [303, 1]


async def test_a_bound_token_sees_its_own_rows_and_what_it_may_read_now(api):
    ledger = await api.new_ledger(rules="enonic")
    await ledger.apply(
        created("system", "secret"),
        created("system", "doc"),
        granted("system", "doc", "bob", "read"),
        granted("system", "doc", "cy", "read"),
        created("system", "moved", parent="secret"),
        event("resource.moved", "system", resource="moved", parent="doc"),
        granted("system", "moved", "bob", "read"),
    )
    bob = await ledger.with_new_token("audit", user="user:bob")
    page = await bob.get("events")
    assert [item["position"] for item in page["events"]] == [2, 3, 5, 6, 7]
    assert not any(word in str(page) for word in ("secret", "user:cy", "cms.admin"))
    assert page["events"][1]["after"] == {"acl": [row("bob", "read")]}

    hidden, missing = [await bob.call("GET", "events", resource=id) for id in ("secret", "absent")]
    assert (hidden.status, hidden.detail.replace("secret", "absent")) == (missing.status, missing.detail)
    assert [(await bob.call("GET", path)).status for path in ("events/4", "activity", "projections")] == [
        404,
        403,
        403,
    ]
    assert (await bob.call("GET", "events", principal="user:cy")).status == 403


async def test_activity_counts_each_outcome_in_each_step(api):
    ledger = await api.new_ledger(mode="record")
    await ledger.submit(created("ann", "doc", occurred_at="0001-01-01T00:00:00Z"))
    for each in (updated("ann", "doc"), updated("eve", "doc"), updated("eve", "absent")):
        await ledger.submit(each | {"occurred_at": "2020-01-03T23:30:00-01:00"})
        await ledger.get("activity")
    assert (await ledger.get("activity"))["buckets"] == [
        {"start": "0001-01-01T00:00:00Z", "applied": 1, "flagged": 0, "refused": 0},
        {"start": day(4), "applied": 1, "flagged": 1, "refused": 1},
    ]
    assert [b["start"] for b in (await ledger.get("activity", step="month", since=day(2)))["buckets"]] == [
        day(1)
    ]


@pytest.mark.parametrize(
    ("path", "query", "field"),
    [
        ("events", {"type": "permission.grant"}, "type"),
        ("events", {"outcome": "denied"}, "outcome"),
        ("events", {"resource": "a\x00b"}, "resource"),
        ("events", {"subtree": ""}, "subtree"),
        ("events", {"actor": "ann"}, "actor"),
        ("events", {"principal": "ann"}, "principal"),
        ("events", {"since": "yesterday"}, "since"),
        ("events", {"until": "2020-01-01T00:00:00"}, "until"),
        ("events", {"after": 10**30}, "after"),
        ("events", {"order": "up"}, "order"),
        ("events", {"cursor": "nonsense"}, "cursor"),
        ("events/seven", {}, "position"),
        ("events/stream", {"after": 99}, "after"),
        ("events/stream", {"order": "desc"}, "order"),
        ("activity", {"step": "decade"}, "step"),
    ],
)
async def test_a_bad_parameter_is_named(api, path, query, field):
    reply = await (await api.new_ledger()).call("GET", path, **query)
    assert (reply.status, reply.detail.partition(":")[0]) == (422, field)


async def test_the_extremes_of_each_filter_are_answered(api):
    ledger = await api.new_ledger()
    await ledger.apply(created("ann", "doc"))
    assert await positions(ledger, since="0001-01-01T00:00:00Z", until="9999-12-31T23:59:59.999999Z") == [
        0,
        1,
    ]
    for query in (
        {"after": 2**63 - 1},
        {"before": 0},
        {"since": day(2), "until": day(1)},
        {"resource": "absent"},
    ):
        for order in ("asc", "desc"):
            assert await positions(ledger, order=order, **query) == []


async def test_the_system_ledger_has_a_history_too(api):
    await api.with_new_token("check", user="user:zoe")
    (item,) = (await api.ledger("system").get("events", principal="user:zoe"))["events"]
    assert (item["type"], msgspec.convert(item, Item).event.scopes) == ("token.issued", ("check",))
