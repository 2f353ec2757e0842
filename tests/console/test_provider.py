"""Signing in through an identity provider, which is a mock on loopback."""

import html
import re
import time
from dataclasses import replace

import pytest
from yarl import URL

from ledger.console import sessions
from ledger.service.access.relying_party import SignedInPerson
from ledger.store import clock
from tests.support.api import created
from tests.support.identity_provider import CLIENT, STRANGERS_KEY, running_provider
from tests.support.reverse_proxy import node_below

AUDITORS = {"groups": ["auditors"], "ledgers": ["*"], "scopes": ["audit"]}


@pytest.fixture(scope="module")
async def nodes(console_node):
    """Two nodes of one installation, with one provider. Each test gives them its own grants."""
    async with running_provider() as provider:
        party = provider.relying_party(AUDITORS)
        async with (
            node_below("/audit", console_node, relying_party=party) as (_, api),
            node_below("/audit", console_node, relying_party=party) as (other, _),
        ):
            yield provider, party, api, other


@pytest.fixture
def provider(nodes):
    provider = nodes[0]
    vars(provider).update(vars(type(provider)(url=provider.url)))
    return provider


@pytest.fixture
def configure(nodes, provider):
    """Change the settings, as a restart would."""

    def configure(*grants, **changed):
        nodes[1].__init__(provider.relying_party(*grants, **changed).settings)

    configure(AUDITORS)
    return configure


@pytest.fixture
async def ann(nodes, configure, demo_ledger, visitor):
    return await visitor(nodes[2].ledger(demo_ledger.name).using(None))


async def way_back(someone, **query):
    """Go to the provider, and return the path by which it sends the browser back."""
    at_provider = await someone.ok("/sign-in/provider", **query)
    return html.unescape(re.search(r'<a href="(.*?)"', at_provider.body.decode())[1]).removeprefix(
        someone.url
    )


async def sign_in(someone, **query):
    return await someone.get(await way_back(someone, **query))


async def is_signed_in(someone):
    return not (await someone.get("/ledgers")).url.path.endswith("/sign-in")


@pytest.mark.parametrize(
    ("part", "changes", "status", "words"),
    [
        ("answer", {"state": "another"}, 401, "began in another browser"),
        ("answer", {"state": None}, 401, "began in another browser"),
        ("answer", {"code": None, "error": "<b>access_denied"}, 401, "said '<b>access_denied'"),
        ("answer", {"code": "guessed"}, 401, "no longer accepts"),
        ("answer", {"iss": "https://other.example"}, 401, "not from the identity provider"),
        ("answer", {"iss": None}, 401, "not from the identity provider"),
        ("claims", {"nonce": "another"}, 401, "another sign-in"),
        ("claims", {"nonce": None}, 401, "another sign-in"),
        ("claims", {"iss": "https://other.example"}, 401, "another issuer"),
        ("claims", {"aud": "other"}, 401, "another audience"),
        ("claims", {"aud": [CLIENT, "other"]}, 401, "another client"),
        ("claims", {"azp": "other"}, 401, "another client"),
        ("claims", {"exp": 1000}, 401, "expired"),
        ("claims", {"iat": 1000}, 401, "not issued just now"),
        ("claims", {"iat": None}, 401, "not issued just now"),
        ("claims", {"sub": None}, 401, "no subject"),
        ("claims", {"groups": ["Auditors", ["auditors"]]}, 403, "'user:ann' has been given no access"),
        ("claims", {"groups": "not-auditors"}, 403, "no access"),
        ("claims", {"groups": None}, 403, "no access"),
        ("key", STRANGERS_KEY, 401, "not signed by any key"),
        ("secret", "another", 503, "invalid_client"),
    ],
)
async def test_a_wrong_answer_signs_nobody_in(ann, provider, part, changes, status, words):
    setattr(provider, part, changes)
    page = await sign_in(ann)
    assert (page.status, words in page.text) == (status, True), page.text
    assert not await is_signed_in(ann)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"issuer": "https://other.example"}, "names the issuer"),
        ({"token_endpoint": "ftp://localhost/token"}, "not an https URL"),
        ({"jwks_uri": None}, "jwks_uri"),
    ],
)
async def test_a_provider_that_cannot_be_used_leaves_tokens_working(
    ann, provider, demo_ledger, changes, words
):
    provider.metadata = changes
    page = await ann.get("/sign-in/provider")
    assert (page.status, words in page.text) == (503, True)
    await ann.sign_in(demo_ledger.token)
    assert await is_signed_in(ann)


async def test_a_code_works_once_and_only_in_the_browser_that_asked(ann, nodes, visitor):
    other = await visitor(nodes[2].using(None))
    anns, others = await way_back(ann), await way_back(other)
    assert (await other.get(anns)).status == 401
    swapped = URL(others).update_query(code=URL(await way_back(ann)).query["code"])
    assert "no longer accepts" in (await other.get(str(swapped))).text
    assert not await is_signed_in(other)
    assert [(await ann.get(anns)).status for _ in range(2)] == [200, 401]


@pytest.mark.parametrize("next", ["//other.example/", "/ledgers/" + "x" * 5000])
async def test_signing_in_leads_only_to_the_console(ann, next):
    answer = await ann.call("GET", await way_back(ann, next=next), allow_redirects=False)
    assert answer.headers["Location"] == "/audit/"


async def test_each_way_for_the_client_to_name_itself_works(ann, provider, configure):
    provider.metadata = {"token_endpoint_auth_methods_supported": ["client_secret_post"]}
    assert (await sign_in(ann)).status == 200
    provider.secret = None
    configure(AUDITORS, client_secret=None)
    assert (await sign_in(ann)).status == 200


async def test_claims_that_the_id_token_lacks_come_from_user_info(ann, provider, configure):
    configure(AUDITORS, user_claim="email")
    provider.claims = {"groups": None}
    provider.user_info = {"groups": ["auditors"], "email": "ann@acme.example"}
    assert "not verified" in (await sign_in(ann)).text
    provider.user_info |= {"email_verified": True, "sub": "bob"}
    assert "someone else" in (await sign_in(ann)).text
    del provider.user_info["sub"]
    assert b"signed in as <b><bdi>ann@acme.example" in (await sign_in(ann)).body


async def test_a_person_reaches_only_the_ledgers_of_their_grants(ann, configure, console_node, demo_ledger):
    own, closed = [await console_node.api.new_ledger() for _ in range(2)]
    await own.apply(created("ann", "mine"), created("bob", "bobs"))
    await sign_in(ann)
    assert [(await ann.get(f"/ledgers/{name}")).status for name in (closed.name, "system")] == [200, 403]

    bound = {"users": ["ann"], "ledgers": [own.name], "scopes": ["audit"], "bound": True}
    configure(AUDITORS | {"ledgers": [demo_ledger.name]}, bound)
    assert {row.split()[0] for row in (await ann.ok("/ledgers")).rows} == {own.name, demo_ledger.name}
    assert [row.split()[0] for row in (await ann.ok(f"/ledgers/{own.name}/resources")).rows] == ["mine"]
    for path in (closed.name, f"{closed.name}/timeline.csv", "absent"):
        assert (await ann.get(f"/ledgers/{path}")).status == 403


def test_a_scope_does_not_spread_to_another_ledger_or_a_wider_view(provider):
    party = provider.relying_party(
        {"users": ["ann"], "ledgers": ["a", "b"], "scopes": ["submit"], "bound": True},
        {"users": ["ann"], "ledgers": ["b", "c"], "scopes": ["audit"]},
        {"users": ["bob"], "ledgers": ["*"], "scopes": ["submit"]},
    )
    person = SignedInPerson(provider.url, CLIENT, "sub", "groups", "user:ann", [], clock.now())
    callers = [party.caller(person, ledger) for ledger in "ab"]
    assert [(each.scopes, each.user) for each in callers] == [(("submit",), "user:ann"), (("audit",), None)]
    assert [callers[0].reaches(ledger) for ledger in "ab"] == [True, False]
    assert not party.caller(person, None).reaches("a")


@pytest.mark.parametrize(
    ("grant", "changed"),
    [
        (AUDITORS, {"session_hours": 1e-9}),
        (AUDITORS, {"client_id": "new"}),
        (AUDITORS | {"groups": ["x"]}, {}),
    ],
)
async def test_a_session_ends_in_time_or_with_its_settings(ann, configure, grant, changed):
    await sign_in(ann)
    assert await is_signed_in(ann)
    configure(grant, **changed)
    assert not await is_signed_in(ann)


async def test_a_session_outlasts_its_id_token(ann, monkeypatch):
    await sign_in(ann)
    monkeypatch.setattr(clock, "latest", lambda: time.time() + 3600)
    assert await is_signed_in(ann)


@pytest.mark.parametrize("with_token", [False, True])
async def test_signing_out_ends_every_copy_of_the_session_on_every_node(ann, nodes, demo_ledger, with_token):
    await (ann.sign_in(demo_ledger.token) if with_token else sign_in(ann))
    [cookie] = (each for each in ann.session.cookie_jar if each.key.startswith(sessions.COOKIE))
    elsewhere = replace(ann, url=f"{nodes[3].api.url}/audit")
    assert await is_signed_in(elsewhere)
    await ann.call("POST", "/sign-out")
    for value in (cookie.value, f"{cookie.value[:8]}....{cookie.value[8:]}"):
        headers = {"Cookie": f"{cookie.key}={value}"}
        assert (await elsewhere.call("GET", "/ledgers", headers=headers, allow_redirects=False)).status == 303
    await sign_in(ann)
    assert await is_signed_in(elsewhere)
