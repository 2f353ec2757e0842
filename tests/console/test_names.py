import pytest

from tests.support.api import created, granted
from tests.support.names import erase, set_names

NAME = "<b>Bo</b> Ray"


@pytest.fixture
async def ledger(console_node):
    ledger = await console_node.api.new_ledger()
    await ledger.apply(created("u1", "r1", name="Study"), granted("u1", "r1", "u2", "read"))
    await set_names(ledger, "user:u1", "Ann Lee")
    await set_names(ledger, "user:u2", NAME, "bo@example.com")
    return ledger


async def test_pages_show_and_find_a_name_as_text_until_it_is_erased(ledger, visitor):
    someone = await visitor(ledger)

    async def pages():
        return [
            await someone.get("timeline", principal="bo@example.com", under="Study"),
            await someone.get("access", id="r1"),
            await someone.get("reach", id="user:u2"),
            await someone.get("people", q="ray"),
            await someone.get("search", q="bo@"),
            await someone.get("access.csv", id="r1"),
        ]

    *shown, table = await pages()
    assert [NAME in page.text for page in shown] == [True] * 5
    assert not any(b"<b>Bo" in page.body for page in shown)
    assert [(row["user"], row["user_display_name"]) for row in table.records] == [
        ("user:u1", "Ann Lee"),
        ("user:u2", NAME),
    ]
    await erase(ledger, "user:u2")
    assert not any(b" Ray" in page.body for page in await pages())


async def test_an_ambiguous_filter_lists_the_candidates(ledger, visitor):
    await set_names(ledger, "user:u3", "Ann Lee")
    page = await (await visitor(ledger)).get("timeline", actor="ann lee")
    assert (page.status, "'user:u1' (Ann Lee) or 'user:u3' (Ann Lee)" in page.text) == (422, True)


async def test_a_bound_token_is_shown_no_other_name(ledger, visitor):
    someone = await visitor(await ledger.with_new_token("audit", user="user:u2"))
    page = await someone.get("timeline")
    assert (NAME in page.text, "u1" in page.text, "Ann Lee" in page.text) == (True, True, False)
