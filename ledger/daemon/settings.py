"""What the flags of `serve` say."""

from typing import Literal

from msgspec import Struct

from ledger.service.access.sign_in_settings import SignInSettings

LogFormat = Literal["text", "json"]
LogLevel = Literal["debug", "info", "warning", "error"]


class LogSettings(Struct, frozen=True):
    format: LogFormat = "text"
    level: LogLevel = "info"


class OidcSettings(Struct, frozen=True, kw_only=True):
    issuer: str
    audience: str
    jwks: str
    algorithms: list[str]
    user_claim: str
    scopes: list[str]
    ledger: str | None


class Settings(Struct, frozen=True, kw_only=True):
    """How to run a node. The URLs may hold passwords."""

    data_dir: str
    host: str = "127.0.0.1"
    port: int = 0
    database: str | None = None
    projector_database: str | None = None
    replica: str | None = None
    projector: bool = True
    workers: int = 1
    witnesses: tuple[str, ...] = ()
    public_url: str | None = None
    tls: tuple[str, str] | None = None  # The files of the certificate and of its key.
    oidc: OidcSettings | None = None
    sign_in: SignInSettings | None = None
    logs: LogSettings = LogSettings()
