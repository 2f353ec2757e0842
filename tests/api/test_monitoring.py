import re

from ledger.model.errors import Tampered
from tests.support.api import created, updated
from tests.support.metrics import scrape
from tests.support.pages import ROOT

CHECK = "/v1/ledgers/{ledger}/check"


async def test_metrics_count_appends_requests_and_lag(node):
    ledger = await node.api.new_ledger("acme")
    before = await scrape(node.api)
    await ledger.submit(created("ann", "doc"), updated("ann", "doc"), updated("bob", "doc"))
    await ledger.allows("ann", "read", "doc")
    await ledger.call("GET", "check")
    await ledger.get("events")
    after = await scrape(node.api)
    assert after.total("appends_total", outcome="applied") - before.total("appends_total") == 2
    assert after.total("appends_total", outcome="refused") == 1
    assert [after.total("requests_total", route=CHECK, status=status) for status in ("200", "422")] == [1, 1]
    assert after.total("request_seconds_bucket", route=CHECK, le="+Inf") == 2
    assert after.total("entries", ledger="acme") == 4
    assert 'acl_ledger_projection_lag_entries{ledger="acme",projection="history"} 0.0' in after.text
    assert after.total("database_up") == 1


async def test_the_documented_series_are_the_served_ones(api):
    served = set(re.findall(r"# TYPE (\w+)", (await scrape(api)).text))
    documented, alerted_on = (
        {name.removesuffix("_bucket") for name in re.findall(r"acl_ledger_\w+", (ROOT / path).read_text())}
        for path in ("docs/reference/monitoring.md", "examples/production/alerts.yml")
    )
    assert alerted_on <= documented == served


async def test_only_an_auditor_of_all_ledgers_learns_their_names(node):
    ledger = await node.api.new_ledger("customer")
    await ledger.call("GET", "/v1/customer")
    node.service.live_ledger("customer").halt(
        Tampered("customer's log names customer/plan, in words that no pattern foresaw", 7)
    )
    strangers = [
        node.api.using(None),
        node.api.using("wrong"),
        await node.api.with_new_token("check"),
        await node.api.with_new_token("audit", ledger="other"),
        await node.api.with_new_token("audit", user="user:ann"),
    ]
    for stranger in strangers:
        found, reply = await scrape(stranger), await stranger.call("GET", "/readyz")
        assert "customer" not in found.text + reply.detail
        assert (found.total("halted"), reply.status) == (1, 503)
        assert (
            reply.detail
            == "a ledger has stopped appending: the stored log is not what was signed (at position 7)"
        )
    auditor = await node.api.with_new_token("audit")
    assert (await scrape(auditor)).total("halted", ledger="customer") == 1
    assert (await auditor.call("GET", "/readyz")).detail.startswith("ledger customer has stopped appending")


async def test_metrics_are_served_while_the_database_is_away(node_without_projector):
    node = node_without_projector
    await node.service.db.close()
    assert (await scrape(node.api)).total("database_up") == 0
    reply = await node.api.call("GET", "/readyz")
    assert (reply.status, reply.headers["Retry-After"]) == (503, "1")
    assert (await node.api.call("GET", "/healthz")).status == 200


async def test_every_answer_has_a_request_id_and_a_usable_one_is_kept(api):
    async def answered(given=None, path="/healthz"):
        return (await api.call("GET", path, headers=given and {"X-Request-Id": given})).headers[
            "X-Request-Id"
        ]

    assert await answered("trace-1") == "trace-1"
    made = [await answered(), await answered(path="/none"), await answered("a b"), await answered("x" * 129)]
    assert len(set(made)) == 4
    assert all(re.fullmatch(r"[0-9a-f]+-[0-9a-f]+", each) for each in made)


async def test_a_bug_is_logged_under_the_request_id_and_not_shown(api, monkeypatch, caplog):
    ledger = await api.new_ledger()
    monkeypatch.setattr("ledger.api.routes.questions.check", None)
    reply = await ledger.call("GET", "check", principal="user:ann", action="read", resource="doc")
    assert (reply.status, reply.detail) == (500, "the service failed; its log has the cause")
    (record,) = [each for each in caplog.records if each.name == "ledger.api.app"]
    assert (record.fields["request_id"], record.exc_info[0]) == (reply.headers["X-Request-Id"], TypeError)
