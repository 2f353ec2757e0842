import pytest

from tests.support.api import added, created, deleted, event, granted
from tests.support.feeds import day, settled
from tests.support.names import erase, look_up, names_of, set_names


@pytest.fixture
async def ledger(api):
    ledger = await api.new_ledger()
    await ledger.apply(
        created("u1", "r1", name="Study"),
        created("u1", "r2", parent="r1", name="Raw scans"),
        created("u1", "r3", name="Raw scans"),
        granted("u1", "r2", "u2", "read"),
    )
    await set_names(ledger, "user:u1", "Zoë Lee", "zoe@example.com")
    await set_names(ledger, "user:u2", "Bo Ray", "bo")
    return ledger


async def test_the_log_holds_a_salted_commitment_and_never_a_name(ledger):
    await set_names(ledger, "user:u2", "Other")
    await set_names(ledger, "user:u2", "Bo Ray", "bo")
    entries = await ledger.pages("events", "events", type="names.set", principal="user:u2")
    assert len({entry["commitment"] for entry in entries}) == 3
    assert b"Bo Ray" not in await ledger.get(f"log/tile/entries/000.p/{await ledger.size()}")


async def test_setting_replaces_all_names_and_a_repeat_logs_nothing(ledger):
    size = await ledger.size()
    assert (await set_names(ledger, "user:u2", "Bo Ray", "bo"))["changed"] == []
    assert (await set_names(ledger, "user:u2", "Bo", dry_run=True))["changed"] == ["user:u2"]
    assert await ledger.size() == size
    await set_names(ledger, "user:u2", "Bo Kim")
    await set_names(ledger, "group:g", None, "lab")
    assert await names_of(ledger) == {
        "group:g": [None, "lab"],
        "user:u1": ["Zoë Lee", "zoe@example.com"],
        "user:u2": ["Bo Kim"],
    }
    assert await look_up(ledger, "bo") == []


async def test_names_of_an_earlier_time_yield_to_later_ones(ledger):
    for number, name in (5, "Middle"), (9, "Last"), (1, "First"):
        await ledger.ok(
            "POST", "names", {"names": [{"principal": "user:u3", "name": name, "as_of": day(number)}]}
        )
    assert (await names_of(ledger))["user:u3"] == ["Last"]


@pytest.mark.parametrize(
    ("bad", "field"),
    [
        ({"principal": "everyone", "name": "All"}, "principal"),
        ({"principal": "user:u9", "name": "Twice"}, "principal"),
        ({"principal": "user:u1", "name": " "}, "name"),
        ({"principal": "user:u1", "name": "a\x1b[2J"}, "name"),
        ({"principal": "user:u1", "aliases": ["x" * 257]}, "aliases"),
        ({"principal": "user:u1", "aliases": list("abcdefghijklmnopq")}, "aliases"),
    ],
)
async def test_one_bad_name_refuses_the_whole_request(ledger, bad, field):
    reply = await ledger.call("POST", "names", {"names": [{"principal": "user:u9", "name": "Good"}, bad]})
    assert (reply.status, reply.body["index"], reply.body["field"]) == (422, 1, field)
    assert "user:u9" not in await names_of(ledger)


async def test_a_name_an_alias_or_a_path_finds_its_id_and_an_id_means_itself(ledger):
    assert await look_up(ledger, " ZOE\u0308  lee") == await look_up(ledger, "Zoe@Example.com") == ["user:u1"]
    assert await look_up(ledger, "raw scans", "resource") == ["r2", "r3"]
    assert await look_up(ledger, "Study/Raw scans/", "resource") == ["r2"]
    assert await look_up(ledger, "/Raw scans", "resource") == ["r3"]
    await ledger.apply(granted("u1", "r1", "bo", "read"), deleted("system", "user:bo"))
    await ledger.apply(created("u1", "Study"), added("system", "group:Bo Ray", "u1"))
    assert await look_up(ledger, "Bo Ray") == []
    assert await look_up(ledger, "bo") == await look_up(ledger, "Study", "resource") == []


async def test_a_filter_takes_a_name_and_a_check_never_does(ledger):
    by_name = await ledger.pages("events", "events", principal="Bo Ray")
    assert by_name == await ledger.pages("events", "events", principal="user:u2") != []
    assert (await ledger.call("GET", "check", principal="bo", action="read", resource="r2")).status == 422
    assert not await ledger.allows("bo", "read", "r2")
    await set_names(ledger, "user:u3", "Bo Ray")
    reply = await ledger.call("GET", "events", actor="Bo Ray")
    assert reply.status == 422
    assert "'user:u2' (Bo Ray, bo) or 'user:u3' (Bo Ray)" in reply.detail


async def test_a_bound_token_sees_only_its_own_names_and_readable_paths(ledger):
    bound = await ledger.with_new_token("admin", user="user:u2")
    assert await names_of(bound) == {"user:u2": ["Bo Ray", "bo"]}
    assert [each["principal"] for each in (await bound.get("names/backup"))["names"]] == ["user:u2"]
    assert (await bound.ok("POST", "names/lookup", {"ids": ["user:u1", "user:u2"]}))["names"] == {
        "user:u2": "Bo Ray"
    }
    assert (await look_up(bound, "Zoë Lee"), await look_up(bound, "bo")) == ([], ["user:u2"])
    answer = await bound.ok("POST", "names/lookup", {"terms": [{"text": "Raw scans", "sought": "resource"}]})
    assert answer["matches"] == [[{"id": "r2", "label": "Raw scans"}]]
    assert await look_up(bound, "Study/Raw scans", "resource") == []
    assert (await bound.call("POST", "names", {"names": []})).status == 403
    assert (await bound.call("POST", "names/erasures", {"principal": "user:u2"})).status == 403


async def test_setting_needs_a_token_that_acts_as_system_and_erasing_an_admin(ledger):
    plain = await ledger.with_new_token("submit", "audit")
    feed = await ledger.with_new_token("submit", ledger=ledger.name, as_system=True)
    assert (await plain.call("POST", "names", {"names": []})).status == 403
    assert (await set_names(feed, "user:u3", "Cy"))["changed"] == ["user:u3"]
    assert (await feed.call("POST", "names/erasures", {"principal": "user:u3"})).status == 403
    forged = event("names.erased", "system", principal="u3")
    assert (await ledger.call("POST", "events", forged)).status == 422


async def test_an_erasure_is_logged_once_and_holds_until_it_is_lifted_in_so_many_words(ledger):
    erasure = await erase(ledger, "user:u2")
    assert await erase(ledger, "user:u2") == erasure
    assert erasure == {"principal": "user:u2", "position": await ledger.size() - 1, "name_in_log": False}
    assert await ledger.allows("u2", "read", "r2")
    assert await set_names(ledger, "user:u2", "Bo Ray") == {"changed": [], "erased": ["user:u2"]}
    assert (list(await names_of(ledger)), await look_up(ledger, "bo")) == (["user:u1"], [])
    await set_names(ledger, "user:u2", "Bo Again", after_erasure=True)
    assert (await names_of(ledger))["user:u2"] == ["Bo Again"]


async def test_names_outlast_a_user_and_do_not_pass_to_the_next_with_that_id(ledger):
    await ledger.apply(deleted("system", "user:u2"))
    assert await look_up(ledger, "Bo Ray") == ["user:u2"]
    await ledger.apply(granted("u1", "r2", "u2", "read"))
    successor = await ledger.with_new_token("audit", user="user:u2")
    assert (await look_up(ledger, "Bo Ray"), await names_of(successor)) == ([], {})
    await set_names(ledger, "user:u2", "Bo Ray", "bo")
    assert await look_up(ledger, "Bo Ray") == ["user:u2"]


async def test_erasing_says_what_it_cannot_do(api):
    ledger = await api.new_ledger(rules="arvados")
    assert (await ledger.call("POST", "names/erasures", {"principal": "user:u22"})).status == 404
    await ledger.apply(event("resource.renamed", "system", resource="user:u2", name="Logged"))
    assert (await erase(ledger, "user:u2"))["name_in_log"]


async def test_names_make_no_event_late_and_outlast_a_correction(api):
    ledger = await api.new_ledger(mode="record")
    await ledger.apply(created("u1", "r", occurred_at=day(1)))
    await set_names(ledger, "user:u1", "Ann")
    await set_names(ledger, "user:u2", "Bo")
    [result] = await ledger.submit(granted("u1", "r", "group:g", "read", occurred_at=day(9)))
    assert not result.get("late")
    await erase(ledger, "user:u2")
    await ledger.submit(
        added("system", "group:g", "u2", occurred_at=day(3)), deleted("u1", "r", occurred_at=day(4))
    )
    await settled(ledger)
    assert not await ledger.allows("u2", "read", "r")
    assert await names_of(ledger) == {"user:u1": ["Ann"]}
    assert (await set_names(ledger, "user:u2", "Bo"))["erased"] == ["user:u2"]
