import pytest

from tests.support.api import created, granted


@pytest.fixture(scope="module")
async def books(console_node):
    ledger = await console_node.api.new_ledger()
    await ledger.apply(created("ann", "/finance"), granted("ann", "/finance", "kit", "read"))
    return ledger


@pytest.mark.parametrize(
    ("path", "field", "typed", "meant"),
    [
        ("review/public", "under", "finance", "/finance"),
        ("review/holdings", "principal", "Kit", "user:kit"),
        ("compare", "under", "/finanse", "/finance"),
        ("timeline", "actor", "<b>Ann", None),
        ("deeds", "id", "user:Ann", "user:ann"),
        ("access", "id", "/Finance", "/finance"),
    ],
)
async def test_a_page_says_which_name_is_unknown_and_links_to_a_near_one(
    books, visitor, path, field, typed, meant
):
    auditor = await visitor(books)
    page = await auditor.get(path, **{field: typed})
    assert f"{typed}." in page.text.partition("This ledger has never seen ")[2]
    if meant is not None:
        link = next(link for link in page.links if f"/{path}?" in link and f"{field}={meant}" in link)
        assert "never seen" not in (await auditor.ok(link)).text


async def test_a_bound_token_sees_no_such_notice(books, visitor):
    kit = await visitor(await books.with_new_token("audit", user="user:kit"))
    assert "never seen" not in (await kit.get("review/public", under="finance")).text
