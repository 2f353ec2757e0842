"""OIDC tokens, from a provider that is a mock on loopback."""

import asyncio
import base64
import json
import time
import warnings
from dataclasses import dataclass, field

import pytest
from aiohttp import web
from joserfc import jwk, jws

from ledger.api.http.server import listening
from ledger.console import sessions
from ledger.model.errors import Invalid
from ledger.service.access import jwks
from ledger.service.access.oidc import Oidc
from tests.support.api import created, deleted, granted, updated
from tests.support.clocks import clock_off_by
from tests.support.proxies import name_proxy

RSA, OTHER = (jwk.RSAKey.generate_key(2048, {"kid": kid}) for kid in ("rsa", "other"))
EC = jwk.ECKey.generate_key("P-256", {"kid": "ec"})
EDWARDS = jwk.OKPKey.generate_key("Ed25519", {"kid": "ed"})
GROUPS = [f"{number:08}-0000-0000-0000-000000000000" for number in range(200)]
SETTINGS = {
    "issuer": "issuer",
    "audience": "ledger",
    "algorithms": ["RS256", "ES256"],
    "user_claim": "sub",
    "scopes": ["submit", "check", "audit"],
    "ledger": None,
}


@dataclass
class Provider:
    url: str = ""
    keys: list = field(default_factory=lambda: [RSA, EC])
    status: int = 200
    fetches: int = 0

    async def serve_keys(self, request):
        self.fetches += 1
        keys = [{"kty": "unknown"}, *(key.as_dict(private=False) for key in self.keys)]
        return web.json_response({"keys": keys}, status=self.status)


@pytest.fixture
async def provider(shared_node, monkeypatch):
    app, provider = web.Application(), Provider()
    app.router.add_get("/", provider.serve_keys)
    async with listening(app, "127.0.0.1", 0) as provider.url:
        monkeypatch.setattr(shared_node.service, "oidc", Oidc(**SETTINGS, jwks=provider.url))
        yield provider


def jwt(key=RSA, alg="RS256", header=None, **changed):
    claims = {"iss": "issuer", "aud": "ledger", "sub": "bob", "exp": time.time() + 3600} | changed
    payload = json.dumps({name: value for name, value in claims.items() if value is not None})
    with warnings.catch_warnings(action="ignore"):  # Of the name EdDSA.
        return jws.serialize_compact({"alg": alg, "kid": key.kid} | (header or {}), payload, key, [alg])


async def test_a_jwt_from_before_its_users_deletion_has_ended(api, provider):
    ledger, before = await api.new_ledger(), time.time()
    await ledger.apply(deleted("system", "user:bob"))
    for issued_at, status in ((before, 401), (None, 401), (before + 3000, 401), (time.time(), 200)):
        assert (await ledger.using(jwt(iat=issued_at)).call("GET", "events")).status == status


def with_header(token, header):
    return base64.urlsafe_b64encode(header).decode().rstrip("=") + token[token.index(".") :]


def key_file(directory, *keys, **fields):
    file = directory / "keys.json"
    file.write_text(json.dumps({"keys": [key.as_dict(private=False) | fields for key in keys]}))
    return str(file)


async def reply_to(api, token):
    return await api.using(token).call("GET", "/v1/ledgers")


async def test_a_jwt_is_a_token_bound_to_its_user(api, provider):
    ledger = await api.new_ledger()
    await ledger.apply(created("ann", "doc"), created("ann", "hidden"), granted("ann", "doc", "bob", "read"))
    for token in (jwt(), jwt(EC, "ES256", aud=["else", "ledger"])):
        assert await ledger.using(token).allows("bob", "read", "doc")
    bob = ledger.using(jwt())
    assert (await bob.call("GET", "acl", resource="hidden")).status == 404
    assert (await bob.call("GET", "check", principal="user:ann", action="read", resource="doc")).status == 403
    assert (await bob.call("POST", "events", updated("ann", "doc"))).status == 403
    assert (await bob.call("POST", "/v1/tokens", {"name": "x", "scopes": ["admin"]})).status == 403
    await bob.apply(created("bob", "own"))
    assert (await ledger.get("events", actor="user:bob"))["events"][0]["client"] == "oidc"
    assert provider.fetches == 1


PUBLIC_KEY_AS_SECRET = jwk.OctKey.import_key(RSA.as_dict()["n"], {"kid": "rsa"})
REFUSED = {
    "issuer": (jwt(iss="issuer/"), "is from another issuer"),
    "audience": (jwt(aud="ledger2"), "is for another audience"),
    "no audience": (jwt(aud=None), "lacks iss, aud or exp"),
    "no expiry": (jwt(exp=None), "lacks iss, aud or exp"),
    "huge expiry": (jwt(exp=1e300), "lacks iss, aud or exp"),
    "expired": (jwt(exp=1), "expired at 1970"),
    "early": (jwt(nbf=time.time() + 36_000), "is not valid yet"),
    "no user": (jwt(sub=None), "has no user's name"),
    "empty user": (jwt(sub=""), "has no user's name"),
    "control in user": (jwt(sub="a\nb"), "has no user's name"),
    "other key": (jwt(OTHER, header={"kid": "rsa"}), "is not signed by any key"),
    "key of another type": (jwt(header={"kid": "ec"}), "is not signed by any key"),
    "algorithm not pinned": (jwt(alg="RS512"), "is not signed with RS256 or ES256"),
    "hmac": (jwt(PUBLIC_KEY_AS_SECRET, "HS256"), "is not signed with RS256 or ES256"),
    "none": (with_header(jwt(), b'{"alg":"none"}').rpartition(".")[0] + ".", "is not signed with"),
    "header not an object": (with_header(jwt(), b'["alg"]'), "is not a JWT"),
    "kid not text": (with_header(jwt(), b'{"alg":"RS256","kid":[]}'), "is not a JWT"),
    "junk": ("a.b.c", "is not a JWT"),
}


@pytest.mark.parametrize("case", REFUSED)
async def test_a_jwt_with_any_fault_is_refused(api, provider, case):
    token, cause = REFUSED[case]
    reply = await reply_to(api, token)
    assert reply.status == 401
    assert reply.detail.startswith(f"Authorization: the token {cause}")


async def test_keys_are_rotated_but_unknown_ones_do_not_flood_the_provider(api, provider, monkeypatch):
    assert [(await reply_to(api, jwt(OTHER))).status for _ in range(5)] == [401] * 5
    assert provider.fetches == 1
    monkeypatch.setattr(jwks, "COOLDOWN_SECONDS", 0)
    provider.keys = [OTHER]
    assert [(await reply_to(api, jwt(key))).status for key in (OTHER, RSA)] == [200, 401]


async def test_keys_outlast_a_short_outage_of_the_provider_but_not_a_long_one(api, provider, monkeypatch):
    assert (await reply_to(api, jwt())).status == 200
    provider.status = 500
    monkeypatch.setattr(jwks, "COOLDOWN_SECONDS", 0)
    monkeypatch.setattr(jwks, "RENEW_SECONDS", 0)
    assert (await reply_to(api, jwt())).status == 200
    monkeypatch.setattr(jwks, "STALE_SECONDS", 0)
    assert (await reply_to(api, jwt())).status == 503
    assert (await reply_to(api, api.token)).status == 200


async def test_an_email_names_a_user_only_once_it_is_verified(api, shared_node, monkeypatch, tmp_path):
    oidc = Oidc(**SETTINGS | {"user_claim": "email"}, jwks=key_file(tmp_path, RSA))
    monkeypatch.setattr(shared_node.service, "oidc", oidc)
    assert (await reply_to(api, jwt(email="ann@example.org"))).status == 401
    assert (
        await oidc.recognise(jwt(email="a@example.org", email_verified=True))
    ).user == "user:a@example.org"


async def test_a_jwt_may_have_many_groups_and_a_certificate_in_its_header(api, provider):
    assert (await reply_to(api, jwt(groups=GROUPS, header={"x5c": ["A" * 1500]}))).status == 200


@pytest.mark.parametrize("enabled", jwks.EDWARDS)
@pytest.mark.parametrize("of_key", jwks.EDWARDS)
async def test_eddsa_and_ed25519_are_one_algorithm(tmp_path, enabled, of_key):
    oidc = Oidc(**SETTINGS | {"algorithms": [enabled]}, jwks=key_file(tmp_path, EDWARDS, alg=of_key))
    assert [(await oidc.recognise(jwt(EDWARDS, alg))).user for alg in jwks.EDWARDS] == ["user:bob"] * 2


async def test_a_discovery_document_is_named_as_the_mistake(tmp_path, caplog):
    (file := tmp_path / "discovery").write_text(json.dumps({"jwks_uri": "https://issuer.invalid/keys"}))
    assert await jwks.Jwks(str(file)).try_reading() is None
    assert "is a discovery document; give --oidc-jwks 'https://issuer.invalid/keys'" in caplog.text


async def test_keys_are_fetched_through_the_proxy_of_the_environment(monkeypatch):
    heads = []

    async def refuse(reader, writer):
        heads.append((await reader.readuntil(b"\r\n\r\n")).decode())
        writer.write(b"HTTP/1.1 403 Forbidden\r\nContent-Length: 0\r\n\r\n")
        writer.close()

    async with await asyncio.start_server(refuse, "127.0.0.1", 0) as proxy:
        name_proxy(monkeypatch, HTTPS_PROXY=f"http://me:pw@127.0.0.1:{proxy.sockets[0].getsockname()[1]}")
        await jwks.Jwks("https://issuer.invalid/keys").try_reading()
    assert heads[0].startswith("CONNECT issuer.invalid:443 ")
    assert f"Proxy-Authorization: Basic {base64.b64encode(b'me:pw').decode()}" in heads[0]


@pytest.fixture
async def signed_in(console_node, visitor, monkeypatch, tmp_path):
    """Someone who has signed in to the console with a JWT of 11 kB."""
    monkeypatch.setattr(console_node.service, "oidc", Oidc(**SETTINGS, jwks=key_file(tmp_path, RSA)))
    return await visitor((await console_node.api.new_ledger()).using(jwt(groups=GROUPS)))


async def test_the_session_of_a_large_jwt_fits_in_a_browsers_cookie(signed_in):
    (cookie,) = signed_in.session.cookie_jar
    assert len(cookie.OutputString()) < sessions.MAX_COOKIE_BYTES
    assert (await signed_in.ok("resources")).url.path == f"{signed_in.base}/resources"
    assert (await signed_in.get("/ledgers/system")).status == 403


@pytest.mark.parametrize("change", ["expiry", "key", "audience", "no provider"])
async def test_the_session_of_a_jwt_ends_when_the_jwt_would_be_refused(
    signed_in, console_node, monkeypatch, tmp_path, change
):
    settings = SETTINGS | {"audience": "other" if change == "audience" else "ledger"}
    oidc = Oidc(**settings, jwks=key_file(tmp_path, OTHER if change == "key" else RSA))
    monkeypatch.setattr(console_node.service, "oidc", None if change == "no provider" else oidc)
    if change == "expiry":
        monkeypatch.setattr("ledger.store.clock.datetime", clock_off_by(7200))
    assert (await signed_in.get("resources")).url.path == "/sign-in"


@pytest.mark.parametrize(
    ("setting", "flag"),
    [
        ({"algorithms": ["HS256"]}, "oidc-algorithm"),
        ({"scopes": ["admin"]}, "oidc-scope"),
        ({"jwks": "http://provider.invalid/keys"}, "oidc-jwks"),
        ({"jwks": "no-such-file"}, "oidc-jwks"),
    ],
)
def test_an_unsafe_setting_is_refused(setting, flag):
    with pytest.raises(Invalid, match=f"^{flag}: "):
        Oidc(**SETTINGS | {"jwks": __file__} | setting)
