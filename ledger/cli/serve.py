"""`serve` runs a node, and `project` a projector apart from any node."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from ledger.cli.app import (
    DEFAULT_HOST,
    DEFAULT_PORT,
    DatabaseFlag,
    DataDirFlag,
    HelpSection,
    app,
    data_dir_or_default,
    run,
)
from ledger.daemon.logs import start_logging
from ledger.daemon.settings import LogFormat, LogLevel, LogSettings, OidcSettings, Settings
from ledger.daemon.signals import forever, until_signalled
from ledger.model.errors import Invalid
from ledger.service.access.sign_in_settings import read_sign_in_settings
from ledger.service.datadir import DataDir

MAX_WORKERS = 64

LogFormatFlag = Annotated[LogFormat | None, Option(help="[default: text on a terminal, else json]")]
LogLevelFlag = Annotated[LogLevel, Option(help="With debug, every request is logged.")]


@app.command(rich_help_panel=HelpSection.START)
def serve(
    data_dir: DataDirFlag = None,
    host: Annotated[str, Option(help="The address to listen on.")] = DEFAULT_HOST,
    port: Annotated[int, Option(min=0, max=65535, help="0 takes a free port.")] = DEFAULT_PORT,
    database: DatabaseFlag = None,
    replica: Annotated[str | None, Option(metavar="URL", help="A standby, for history and the past.")] = None,
    projector_database: Annotated[
        str | None, Option(metavar="URL", help="The projector's own login. [default: --database]")
    ] = None,
    no_projector: Annotated[
        bool, Option("--no-projector", help="Leave the projections to another node, or to `project`.")
    ] = False,
    workers: Annotated[int, Option(min=1, max=MAX_WORKERS, help="Processes that answer requests.")] = 1,
    witness: Annotated[
        list[str] | None, Option(metavar="VKEY@URL", help="Have checkpoints cosigned. Repeatable.")
    ] = None,
    public_url: Annotated[
        str | None, Option(metavar="URL", help="Where clients reach the service, if through a proxy.")
    ] = None,
    tls_cert: Annotated[str | None, Option(metavar="FILE", help="Serve HTTPS with this PEM chain.")] = None,
    tls_key: Annotated[str | None, Option(metavar="FILE", help="Its key. [default: --tls-cert]")] = None,
    oidc_issuer: Annotated[str | None, Option(metavar="URL", help="Accept this issuer's JWTs.")] = None,
    oidc_audience: Annotated[str | None, Option(help="The `aud` that they must have.")] = None,
    oidc_jwks: Annotated[str | None, Option(metavar="URL|FILE", help="The issuer's keys.")] = None,
    oidc_algorithm: Annotated[list[str] | None, Option(help="Repeatable. [default: RS256, ES256]")] = None,
    oidc_user_claim: Annotated[str, Option(help="The claim that holds NAME of user:NAME.")] = "sub",
    oidc_scope: Annotated[list[str] | None, Option(help="Repeatable. [default: check, audit]")] = None,
    oidc_ledger: Annotated[str | None, Option(help="The one ledger that they reach. [default: all]")] = None,
    sign_in: Annotated[
        Path | None, Option(metavar="FILE", help="The console's identity provider, and who gets what.")
    ] = None,
    log_format: LogFormatFlag = None,
    log_level: LogLevelFlag = "info",
) -> None:
    """Run the service."""
    _require("database", database, given=[replica, projector_database], why="the embedded one has neither")
    _require("tls-cert", tls_cert, given=[tls_key], why="a key needs its certificate")
    for_oidc = {"oidc-issuer": oidc_issuer, "oidc-audience": oidc_audience, "oidc-jwks": oidc_jwks}
    for flag, value in for_oidc.items():
        given = [*for_oidc.values(), oidc_algorithm, oidc_scope, oidc_ledger]
        _require(flag, value, given=given, why="OIDC needs an issuer, an audience and a JWKS")

    oidc = None
    if oidc_issuer and oidc_audience and oidc_jwks:
        oidc = OidcSettings(
            issuer=oidc_issuer,
            audience=oidc_audience,
            jwks=oidc_jwks,
            algorithms=oidc_algorithm or ["RS256", "ES256"],
            user_claim=oidc_user_claim,
            scopes=oidc_scope or ["check", "audit"],
            ledger=oidc_ledger,
        )
    settings = Settings(
        data_dir=str(data_dir_or_default(data_dir).path),
        host=host,
        port=port,
        database=database,
        projector_database=projector_database,
        replica=replica,
        projector=not no_projector,
        workers=workers,
        witnesses=tuple(witness or ()),
        public_url=None if public_url is None else _public_url(public_url),
        tls=None if tls_cert is None else (tls_cert, tls_key or tls_cert),
        oidc=oidc,
        sign_in=None if sign_in is None else read_sign_in_settings(sign_in),
        logs=begin_logging(log_format, log_level, "serve"),
    )
    run(until_signalled(_serve(settings)))


@app.command(rich_help_panel=HelpSection.PROJECTIONS)
def project(
    data_dir: DataDirFlag = None,
    database: DatabaseFlag = None,
    vkey: Annotated[
        str | None, Option(help="Any ledger's public key. [default: that of the signing key in --data-dir]")
    ] = None,
    log_format: LogFormatFlag = None,
    log_level: LogLevelFlag = "info",
) -> None:
    """Run the projections, apart from `serve`. Of several projectors one works, and the rest stand by."""
    begin_logging(log_format, log_level, "projector")
    run(until_signalled(_project(data_dir_or_default(data_dir), database, vkey)))


async def _serve(settings: Settings) -> None:
    from ledger.daemon.wiring import running_node

    async with running_node(settings) as node:
        typer.echo(f"acl-ledger is listening on {node.url}")
        await forever()


async def _project(data_dir: DataDir, database: str | None, vkey: str | None) -> None:
    from ledger.daemon.projector import run_standalone_projector

    await run_standalone_projector(data_dir, database, vkey)


def _require(flag: str, value: str | None, *, given: Sequence[object], why: str) -> None:
    """Refuse a missing flag if any of those that depend on it is `given`."""
    if not value and any(each is not None for each in given):
        raise Invalid(f"is missing; {why}", field=flag)


def _public_url(text: str) -> str:
    from ledger.client.transport import base_url

    try:
        return base_url(text)
    except Invalid as error:
        raise Invalid(error.cause, field="public-url") from None


def begin_logging(format: LogFormat | None, level: LogLevel, process: str) -> LogSettings:
    logs = LogSettings(format or ("text" if sys.stderr.isatty() else "json"), level)
    start_logging(logs, process)
    return logs
