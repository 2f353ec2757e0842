"""A token can act as `system` in one ledger, and be no admin."""

import pytest

from ledger.exporting.sentences import sentence
from tests.support.api import created


async def test_it_acts_as_system_in_its_ledger_and_is_otherwise_a_token_like_any_other(api):
    mine, other = await api.new_ledger(), await api.new_ledger()
    importer = await mine.with_new_token("submit", ledger=mine.name, as_system=True)
    await importer.apply(created("system", "doc"), created("ann", "plan"))
    for method, path, body in [
        ("POST", f"/v1/ledgers/{other.name}/events", created("system", "doc")),
        ("POST", "/v1/ledgers/system/events", created("system", "doc")),
        ("POST", "/v1/tokens", {"name": "more", "scopes": ["admin"]}),
        ("POST", "projections/rebuild", None),
        ("GET", "events", None),
    ]:
        assert (await importer.call(method, path, body)).status == 403, path


@pytest.mark.parametrize("change", [{"ledger": None}, {"user": "user:ann"}, {"scopes": ["audit"]}])
async def test_it_is_issued_only_to_submit_to_one_ledger(api, change):
    new = {"name": "relay", "scopes": ["submit"], "ledger": "docs", "as_system": True}
    reply = await api.call("POST", "/v1/tokens", new | change)
    assert (reply.status, reply.body["field"]) == (422, "as_system")


async def test_the_list_of_tokens_and_the_history_show_it(client):
    plain = await client.issue_token("plain", ["submit"], ledger="docs")
    relay = await client.issue_token("relay", ["submit"], ledger="docs", as_system=True)
    listed = {token.id: token.as_system for token in await client.tokens()}
    assert (listed[plain.id], listed[relay.id]) == (False, True)
    system = client.ledger("system")
    assert "submit on docs, also as system" in sentence(await system.event((await system.info()).size - 1))
