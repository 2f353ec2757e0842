import pytest

from ledger.console import sessions, sign_in_link
from ledger.proofs.note import Signer
from ledger.service.access.tokens import id_of
from tests.support.console import app_with_console
from tests.support.nodes import running_node


@pytest.fixture
async def auditor(demo_ledger):
    return await demo_ledger.with_new_token("audit", ledger=demo_ledger.name)


@pytest.fixture
async def stranger(visitor, demo_ledger):
    return await visitor(demo_ledger.using(None))


def cookie_of(someone):
    return next((cookie.value for cookie in someone.session.cookie_jar), None)


async def test_a_shared_link_leads_through_sign_in_to_its_page(stranger, auditor):
    door = await stranger.get("access", id="/finance/payroll", at="2024-06-19")
    assert door.url.path == "/sign-in"
    assert b"payroll" not in (await stranger.get("timeline.csv")).body
    page = await stranger.sign_in(f" {auditor.token}\n", next=door.url.query["next"])
    assert "9 people could read this" in page.text


async def test_the_cookie_is_hidden_from_scripts_and_is_not_the_token(stranger, auditor):
    answer = await stranger.sign_in(auditor.token, allow_redirects=False)
    value, *attributes = answer.headers["Set-Cookie"].split("; ")
    assert sorted(attributes) == ["HttpOnly", "Path=/", "SameSite=Lax"]
    assert auditor.token[-32:] not in value
    assert (await stranger.get(auditor.base)).status == 401
    assert (await auditor.using(cookie_of(stranger)).call("GET", "")).status == 401


async def test_behind_tls_the_cookie_is_secure(stranger, auditor):
    headers = {"Origin": "https://ledger.example", "Sec-Fetch-Site": "same-origin"}
    answer = await stranger.sign_in(auditor.token, headers=headers, allow_redirects=False)
    assert "; Secure" in answer.headers["Set-Cookie"]


async def test_the_cookie_works_on_another_node(console_node, visitor, auditor):
    someone, data_dir = await visitor(auditor), console_node.service.data_dir.path
    async with running_node(console_node.database, data_dir, projector=False, app=app_with_console) as other:
        someone.url = other.api.url
        assert (await someone.ok("/")).url.path == someone.base


async def test_a_token_that_cannot_audit_is_told_so(stranger, demo_ledger):
    unknown = await stranger.sign_in("acl_nonsense")
    assert (unknown.status, "The token is unknown" in unknown.text) == (401, True)
    narrow = await stranger.sign_in((await demo_ledger.with_new_token("check", "submit")).token)
    assert (narrow.status, "needs the scope audit" in narrow.text) == (403, True)
    assert (await stranger.call("POST", "/sign-in", data=b"token=\xff%ff%00")).status == 401
    assert (await stranger.sign_in("x" * 70_000)).status == 413
    assert cookie_of(stranger) is None


async def test_a_session_ends_with_its_token(visitor, auditor, demo_ledger):
    someone = await visitor(auditor)
    await demo_ledger.ok("DELETE", f"/v1/tokens/{id_of(auditor.token)}")
    assert (await someone.get("timeline")).url.path == "/sign-in"


async def test_a_session_ends_in_time_or_on_signing_out(visitor, auditor, monkeypatch):
    someone = await visitor(auditor)
    with monkeypatch.context() as patch:
        patch.setattr(sessions, "SESSION_SECONDS", -1)
        assert (await someone.get("timeline")).url.path == "/sign-in"
    await someone.call("POST", "/sign-out")
    assert cookie_of(someone) is None


@pytest.mark.parametrize(
    "headers", [{"Sec-Fetch-Site": "cross-site"}, {"Origin": "http://other.example"}, {"Origin": "null"}]
)
async def test_another_site_signs_nobody_in_or_out(stranger, auditor, headers):
    assert (await stranger.sign_in(auditor.token, headers=headers)).status == 403
    assert (await stranger.call("POST", "/sign-out", headers=headers)).status == 403
    assert cookie_of(stranger) is None


@pytest.mark.parametrize(
    "next", ["//other.example/", "https://other.example/", "/ledgers\r\nX: y", "/v1/tokens"]
)
async def test_signing_in_leads_only_to_the_console(stranger, auditor, next):
    assert (await stranger.sign_in(auditor.token, next=next, allow_redirects=False)).headers[
        "Location"
    ] == "/"


async def test_only_the_holder_of_the_key_makes_a_link(console_node, visitor, stranger, auditor):
    foreign = sign_in_link("/", Signer.generate("other"), auditor.token)
    assert (await stranger.get(foreign)).status == 401
    assert (await stranger.get("/sign-in", code=cookie_of(await visitor(auditor)))).status == 401
    assert (await stranger.get("/sign-in", code="é")).status == 401

    link = sign_in_link("/", console_node.service.signer, auditor.token)
    assert auditor.token[-32:] not in link
    assert (await stranger.ok(link)).url.path_qs == stranger.base
