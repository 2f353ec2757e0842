"""What the client does when the way to the service fails, or what answers there lies."""

import json
import socket

import pytest
from aiohttp import web

from ledger.client import AsyncClient, Invalid, LedgerError, Overloaded, Tampered, Unavailable
from tests.support.api import created
from tests.support.flaky import answer, flaky_proxy, lose_the_answer


@pytest.fixture
async def proxy(api):
    async with flaky_proxy(api) as proxy:
        yield proxy


@pytest.fixture
async def remote(api, proxy):
    async with AsyncClient(proxy.url, api.token) as client:
        yield client


@pytest.fixture
async def direct(api):
    return await api.new_ledger()


async def test_an_event_is_logged_once_however_often_it_is_sent(proxy, remote, direct):
    proxy.faults += [lose_the_answer, answer(503), lose_the_answer]
    result = await remote.ledger(direct.name).submit(created("ann", "a"))
    proxy.faults += [answer(429), lose_the_answer]
    results = await remote.ledger(direct.name).submit_batch([created("ann", "b"), created("ann", "c")])
    assert [(r.position, r.outcome) for r in (result, *results)] == [(n, "applied") for n in (1, 2, 3)]
    assert (len(proxy.requests), await direct.size()) == (7, 4)


@pytest.mark.parametrize("fault", [lose_the_answer, answer(503), answer(504)])
async def test_a_token_that_may_have_been_issued_is_not_asked_for_again(proxy, remote, fault):
    proxy.faults.append(fault)
    with pytest.raises(Unavailable):
        await remote.issue_token("once", ["check"])
    assert len(proxy.requests) == 1


async def test_a_token_that_was_turned_away_is_asked_for_again(proxy, remote, direct):
    proxy.faults.append(answer(429))
    issued = await remote.issue_token(direct.name, ["check"])
    assert [info.id for info in await remote.tokens() if info.name == direct.name] == [issued.id]


async def test_a_wait_that_is_longer_than_the_retry_time_is_not_begun(proxy, remote):
    proxy.faults.append(answer(429, Retry_After="3600"))
    with pytest.raises(Overloaded):
        await remote.ledgers()
    assert len(proxy.requests) == 1


async def test_retries_end(api, proxy):
    proxy.faults += [answer(503)] * 100
    async with AsyncClient(proxy.url, api.token, retry_seconds=0.3) as client:
        with pytest.raises(Unavailable, match="status 503"):
            await client.ledgers()
    assert len(proxy.requests) < 10


async def test_damage_is_tampered_and_is_not_retried(proxy, remote):
    problem = {"type": "urn:acl-ledger:tampered", "title": "", "status": 503, "detail": "bad", "position": 7}
    proxy.faults.append(answer(503, json.dumps(problem)))
    with pytest.raises(Tampered, match="bad") as raised:
        await remote.ledgers()
    assert raised.value.position == 7


async def test_a_service_that_has_never_answered_is_not_waited_for():
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{deaf.getsockname()[1]}"
        async with AsyncClient(url, "token", retry_seconds=3600) as client:
            with pytest.raises(Unavailable, match=f"url: cannot reach {url}"):
                await client.ledgers()


async def test_a_redirect_is_not_followed(proxy, remote):
    proxy.faults.append(answer(307, Location=f"{proxy.url}/elsewhere"))
    with pytest.raises(LedgerError, match=r"redirects to .*/elsewhere"):
        await remote.ledgers()
    assert len(proxy.requests) == 1


@pytest.mark.parametrize("text", ["<html>Welcome</html>", "{}", '{"allowed": "false", "position": 1}'])
async def test_an_answer_from_something_else_is_an_error_and_never_allows(proxy, remote, text):
    proxy.faults.append(answer(200, text))
    with pytest.raises(LedgerError, match="not one that acl-ledger gives"):
        await remote.ledger("any").check("user:ann", "read", "doc")


async def test_a_ledgers_name_cannot_lead_to_another_route(remote):
    with pytest.raises(Invalid, match="ledger: "):
        remote.ledger("../tokens")


async def test_with_a_pinned_key_every_result_has_a_verified_receipt(remote, direct):
    pinned = remote.ledger(direct.name, vkey=(await direct.get())["vkey"])
    event = created("ann", "a", occurred_at="2024-01-01T01:00:00+01:00", context={"ticket": "7"})
    results = [await pinned.submit(event), await pinned.submit(event), *await pinned.submit_batch([event])]
    assert [result.outcome for result in results] == ["applied", "refused", "refused"]
    assert [json.loads(result.receipt.entry)["position"] for result in results] == [1, 2, 3]


async def test_the_key_of_another_ledger_verifies_no_receipt(api, remote, direct):
    other = (await (await api.new_ledger()).get())["vkey"]
    with pytest.raises(Tampered):
        await remote.ledger(direct.name, vkey=other).submit(created("ann", "a"))


@pytest.mark.parametrize("lie", ["no receipt", "another outcome", "an earlier answer"])
async def test_a_result_that_its_receipt_does_not_bear_out_is_tampered(proxy, remote, direct, lie):
    earlier = await direct.ok("POST", "events", created("ann", "a"), receipt=True)

    async def tell(request, forward):
        truth = json.loads((await forward()).body)
        lies = {"no receipt": {"receipt": None}, "another outcome": {"outcome": "flagged"}}
        return web.json_response(truth | lies.get(lie, earlier), status=201)

    proxy.faults.append(tell)
    with pytest.raises(Tampered, match="receipt: "):
        await remote.ledger(direct.name, vkey=(await direct.get())["vkey"]).submit(created("ann", "b"))
