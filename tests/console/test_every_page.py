"""What holds of all pages, found by following their links."""

import msgspec
import pytest

from ledger.console.pages import PAGES
from ledger.rules import RULE_SETS
from tests.support.api import added, created, deleted, event, granted
from tests.support.histories import generate
from tests.support.reviews import Reviewing

MARKUP = "<script>x</script>\"'><img src=x onerror=x>&amp;{{7*7}} é/../?#%41+"


@pytest.mark.parametrize("rules", RULE_SETS)
async def test_the_console_agrees_with_a_replay(console_node, visitor, rules):
    history = generate(rules, "record", seed=8, length=90)
    ledger = await console_node.api.new_ledger(rules=rules, mode="record")
    await ledger.submit(*msgspec.to_builtins(history.events))
    auditor, memory = await visitor(ledger), history.ledger
    assert {page.status for page in await auditor.crawl("?at=60")} <= {200, 404}

    states = [memory.at(position) for position in range(91)]
    for id in sorted(states[60].resources())[:3]:
        allowed = [memory.rules.who(state, id, "read") for state in states]
        assert [r["user"] for r in (await auditor.ok("access.csv", id=id, at=60)).records] == allowed[60]
        listed = {r["user"] for r in (await auditor.ok("periods.csv", id=id)).records}
        assert listed >= {user for users in allowed for user in users}


async def test_names_and_notes_stay_text(console_node, visitor):
    ledger = await console_node.api.new_ledger(
        mode="record", rights={"read": [], "write": [], "manage": [], MARKUP: []}
    )
    user, group, longest = f"user:{MARKUP}", f"group:{MARKUP}", "é" * 1024
    await ledger.apply(
        created(user, MARKUP, name=MARKUP),
        created(user, longest, MARKUP, parent=MARKUP, name="a\u202eb"),
        created(user, group, "group"),
        added(user, group, "bob"),
        granted(user, MARKUP, "everyone", MARKUP),
        granted("cy", MARKUP, group, "read", note=MARKUP, context={MARKUP: MARKUP}, id=MARKUP),
    )
    review = await Reviewing.open(ledger, name=MARKUP, under=MARKUP, reviewers=[user], note=MARKUP)
    await review.decide("revoke", note=MARKUP)
    auditor = await visitor(ledger)
    pages = await auditor.crawl("", "/entry?position=6", "/search?q=x", each=3)
    assert {page.url.path for page in pages} >= {f"{auditor.base}/{page.path}".rstrip("/") for page in PAGES}
    for page in (page for page in pages if page.tags):
        assert page.status in (200, 404), page.url
        assert page.headers["Content-Security-Policy"].startswith("default-src 'none'; script-src 'self';")
        assert "\u202e" not in page.text, page.url
        for tag, attributes in page.tags:
            assert tag != "style"
            assert not any(name == "style" or name.startswith("on") for name in attributes)
            assert tag not in ("script", "img") or attributes["src"].startswith("/static/")
    assert MARKUP in (await auditor.ok("access", id=longest)).text


@pytest.fixture
async def with_secrets(console_node):
    ledger = await console_node.api.new_ledger(mode="record")
    await ledger.apply(
        created("secret-maker", "shared", "secret-kind"),
        deleted("secret-maker", "shared"),
        created("ann", "secret-top"),
        created("ann", "group:secret-team", "group"),
        created("ann", "group:lab", "group"),
        added("ann", "group:lab", "bob"),
        added("ann", "group:lab", "secret-colleague"),
        added("ann", "group:secret-team", "group:lab"),
        granted("ann", "secret-top", "secret-reader", "read", note="secret"),
        created("ann", "shared", parent="secret-top"),
        granted("ann", "shared", "group:lab", "read"),
        created("ann", "paper", "document", parent="shared"),
        event("resource.published", "ann", resource="paper"),
        event("draft.created", "ann", resource="secret-draft", source="paper", parent="secret-top"),
        created("ann", "secret-child", parent="secret-top"),
        event("inheritance.changed", "ann", resource="secret-child", inherit=False),
        event("resource.moved", "ann", resource="secret-child", parent="shared"),
    )
    return ledger


async def test_a_users_token_is_shown_nothing_that_the_user_may_not_see(with_secrets, visitor):
    bob = await visitor(await with_secrets.with_new_token("audit", user="user:bob"))
    pages = await bob.crawl("", "?at=1", "/search?q=e", "/compare?from=0", each=3)
    assert [str(page.url) for page in pages if b"secret" in page.body] == []
    assert [row.split()[0] for row in (await bob.ok("resources")).rows] == ["shared", "paper"]


async def test_to_a_users_token_the_hidden_looks_like_the_missing(with_secrets, visitor):
    bob = await visitor(await with_secrets.with_new_token("audit", user="user:bob"))
    for page in (page for page in PAGES if "id" in page.parameters.split() and page.path != "deeds"):
        for path in (page.path, f"{page.path}.csv"):
            for id in ("secret-top", "group:secret-team", "user:secret-reader"):
                other, more = (
                    id.replace("secret", "absent"),
                    {"principal": "bob"} if page.path == "why" else {},
                )
                hidden, missing = await bob.get(path, id=id, **more), await bob.get(path, id=other, **more)
                assert (hidden.status, hidden.body.replace(b"secret", b"absent")) == (
                    missing.status,
                    missing.body,
                )


async def test_a_token_is_refused_what_the_api_refuses_it(with_secrets, demo_ledger, visitor):
    bob = await visitor(await with_secrets.with_new_token("audit", user="user:bob", ledger=with_secrets.name))
    for path, query in [
        ("activity.csv", {}),
        ("review/unmanaged", {}),
        ("entry/bytes", {"position": 12}),
        ("entry/receipt", {"position": 12}),
        ("why", {"id": "shared", "principal": "ann"}),
        ("/ledgers/system", {}),
        (f"/ledgers/{demo_ledger.name}/timeline.csv", {}),
    ]:
        assert (await bob.get(path, **query)).status == 403, path
    assert (await bob.get("entry", position=9)).status == 404
    assert demo_ledger.name not in (await bob.ok("/ledgers")).body.decode()


async def test_an_empty_ledger_and_the_system_ledger_have_their_pages(console_node, visitor):
    for ledger in (await console_node.api.new_ledger(), console_node.api.ledger("system")):
        assert {page.status for page in await (await visitor(ledger)).crawl("")} <= {200, 404}
