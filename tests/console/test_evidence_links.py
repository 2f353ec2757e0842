import pytest

from ledger.service.evidence.file import open_evidence
from tests.support.api import created, granted
from tests.support.evidence import key_of
from tests.support.feeds import day
from tests.support.names import set_names

WHY = {"id": "plans", "principal": "bob"}


@pytest.fixture(scope="module")
async def ledger(console_node):
    ledger = await console_node.api.new_ledger(mode="record")
    await ledger.apply(
        created("ann", "plans", occurred_at=day(0)),
        granted("ann", "plans", "bob", "read", occurred_at=day(2)),
    )
    await set_names(ledger, "user:bob", "Bo Ray")
    return ledger


def evidence_links(page):
    return [link for link in page.links if "/evidence/" in link]


@pytest.mark.parametrize(
    ("path", "query", "summaries"),
    [
        ("access", {"id": "plans"}, ["2 known users."]),
        ("access", {"id": "plans", "at": "2025-01-02"}, ["1 known user."]),
        ("access", {"id": "plans", "at": "#1"}, ["1 known user."]),
        ("access", {"id": "plans", "known_at": 1}, ["1 known user."]),
        ("reach", {"id": "user:bob", "action": "write"}, ["0 resources."]),
        ("why", WHY, ["Yes.", "1 period."]),
        ("why", WHY | {"at": 1}, ["No."]),
        ("compare", {"from": "2025-01-03", "principal": "bob"}, ["1 change."]),
        ("review/holdings", {"under": "plans", "principal": "Bo Ray"}, ["1 holding."]),
        ("review/violations", {}, ["0 events."]),
    ],
)
async def test_a_pages_evidence_is_of_what_the_page_shows(ledger, visitor, path, query, summaries):
    auditor = await visitor(ledger)
    links = [link for link in evidence_links(await auditor.ok(path, **query)) if "names=" not in link]
    statements = [
        open_evidence((await auditor.ok(link)).body, await key_of(ledger)).statement for link in links
    ]
    assert [(each.summary[0], each.names) for each in statements] == [(each, {}) for each in summaries]


async def test_names_have_a_link_of_their_own(ledger, visitor):
    auditor = await visitor(ledger)
    _, with_names = evidence_links(await auditor.ok("access", id="plans"))
    evidence = open_evidence((await auditor.ok(with_names)).body, await key_of(ledger))
    assert evidence.statement.names == {"user:bob": "Bo Ray"}


async def test_a_user_is_offered_none_and_gets_none(ledger, visitor):
    bob = await visitor(await ledger.with_new_token("audit", user="user:bob"))
    assert evidence_links(await bob.ok("access", id="plans")) == []
    assert (await bob.get("evidence/who", action="read", resource="plans")).status == 403
