"""An OpenID provider on loopback. It insists on the client's secret, the redirect URI and PKCE."""

import base64
import hashlib
import html
import json
import secrets
import time
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from urllib.parse import unquote_plus

import msgspec
from aiohttp import web
from aiohttp.test_utils import TestServer
from joserfc import jwk, jws
from yarl import URL

from ledger.service.access.relying_party import RelyingParty
from ledger.service.access.sign_in_settings import SignInSettings

KEY, STRANGERS_KEY = (jwk.ECKey.generate_key("P-256", {"kid": "key"}) for _ in range(2))
CLIENT = "the:console"
SECRET = "s3cret +/%:é"


@dataclass
class IdentityProvider:
    """The dicts change what it would say. None leaves a field out."""

    url: str = ""
    key: object = field(default_factory=lambda: KEY)
    secret: str | None = SECRET
    claims: dict = field(default_factory=dict)
    answer: dict = field(default_factory=dict)
    metadata: dict = field(default_factory=dict)
    user_info: dict = field(default_factory=dict)
    asked: dict = field(default_factory=dict)  # The request behind each code that is still good.

    def relying_party(self, *grants, **changed):
        settings = {"issuer": self.url, "client_id": CLIENT, "client_secret": SECRET, "label": "Acme"}
        return RelyingParty(msgspec.convert(settings | {"grant": grants} | changed, SignInSettings))

    async def discovery(self, request):
        names = ("authorization", "token", "userinfo")
        document = {f"{name}_endpoint": f"{self.url}/{name}" for name in names}
        document |= {"issuer": self.url, "jwks_uri": f"{self.url}/keys"}
        document["authorization_response_iss_parameter_supported"] = True
        return web.json_response(_changed(document, self.metadata))

    async def keys(self, request):
        return web.json_response({"keys": [KEY.as_dict(private=False)]})

    async def authorization(self, request):
        asked = request.query
        assert (asked["response_type"], asked["client_id"]) == ("code", CLIENT)
        assert (asked["scope"].split()[0], asked["code_challenge_method"]) == ("openid", "S256")
        code = secrets.token_hex()
        self.asked[code] = asked
        answer = _changed({"code": code, "state": asked["state"], "iss": self.url}, self.answer)
        back = html.escape(str(URL(asked["redirect_uri"]).with_query(answer)))
        page = f'<link rel="icon" href="data:,"><a href="{back}">Continue</a>'
        return web.Response(text=page, content_type="text/html")

    async def token(self, request):
        form = await request.post()
        login = form.get("client_id"), form.get("client_secret")
        if basic := request.headers.get("Authorization"):
            assert "token_endpoint_auth_methods_supported" not in self.metadata
            login = tuple(map(unquote_plus, base64.b64decode(basic.split()[1]).decode().split(":")))
        if login != (CLIENT, self.secret):
            return web.json_response({"error": "invalid_client"}, status=401)
        asked = self.asked.pop(form["code"], {})
        challenge = base64.urlsafe_b64encode(hashlib.sha256(form["code_verifier"].encode()).digest())
        shown = challenge.decode().rstrip("="), form["redirect_uri"], form["grant_type"]
        if shown != (asked.get("code_challenge"), asked.get("redirect_uri"), "authorization_code"):
            return web.json_response({"error": "invalid_grant"}, status=400)
        now = int(time.time())
        claims = {"iss": self.url, "aud": CLIENT, "sub": "ann", "groups": ["auditors"]}
        claims |= {"iat": now, "exp": now + 300, "nonce": asked["nonce"]}
        payload = json.dumps(_changed(claims, self.claims))
        id_token = jws.serialize_compact({"alg": "ES256", "kid": "key"}, payload, self.key)
        return web.json_response({"id_token": id_token, "access_token": "access", "token_type": "Bearer"})

    async def userinfo(self, request):
        assert request.headers["Authorization"] == "Bearer access"
        return web.json_response(_changed({"sub": "ann"}, self.user_info))


def _changed(fields, changes):
    return {name: value for name, value in (fields | changes).items() if value is not None}


@asynccontextmanager
async def running_provider():
    """To a browser, `localhost` is another site than the console's 127.0.0.1."""
    provider = IdentityProvider()
    app = web.Application()
    app.router.add_get("/.well-known/openid-configuration", provider.discovery)
    for name in ("keys", "authorization", "token", "userinfo"):
        app.router.add_route("POST" if name == "token" else "GET", f"/{name}", getattr(provider, name))
    async with TestServer(app) as server:
        provider.url = f"http://localhost:{server.port}"
        yield provider
