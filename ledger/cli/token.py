"""`token issue`, `token list` and `token revoke`."""

import re
import sys
from datetime import UTC, datetime, timedelta
from typing import Annotated, get_args

import typer

from ledger.cli.app import DataDirFlag, HelpSection, JsonFlag, app
from ledger.cli.remote import TokenFlag, UrlFlag, as_user, connect, moment, shown_time
from ledger.cli.terminal import print_json, print_table, printable
from ledger.model.errors import Invalid
from ledger.model.events import Scope
from ledger.model.names import quoted
from ledger.service.access.tokens import id_of
from ledger.wire.ledgers import TokenInfo, Tokens

token_app = typer.Typer(help="Issue, list and revoke tokens.", no_args_is_help=True, rich_markup_mode=None)
app.add_typer(token_app, name="token", rich_help_panel=HelpSection.LEDGERS)

_SCOPES: dict[str, Scope] = {scope: scope for scope in get_args(Scope)}
_DURATION = re.compile(r"([0-9]{1,5})([mhdw])")
_UNITS = {"m": "minutes", "h": "hours", "d": "days", "w": "weeks"}


@token_app.command()
def issue(
    name: Annotated[str, typer.Argument(metavar="NAME", help="Every entry that it submits carries this.")],
    scope: Annotated[
        list[str],
        typer.Option(
            "--scope",
            metavar="SCOPE",
            help="submit, check, audit, review or admin. Repeat it, or use commas.",
        ),
    ],
    ledger: Annotated[
        str | None, typer.Option("--ledger", metavar="LEDGER", help="Let it reach only this ledger.")
    ] = None,
    user: Annotated[
        str | None, typer.Option("--user", metavar="USER", help="Let it act, ask and see only as this user.")
    ] = None,
    expires_at: Annotated[
        str | None,
        typer.Option(metavar="WHEN", help="A date, a time, or a while from now: 15m, 12h, 90d, 4w."),
    ] = None,
    as_system: Annotated[
        bool, typer.Option("--as-system", help="Let it act as system in its --ledger, to import or relay.")
    ] = False,
    json: JsonFlag = False,
    url: UrlFlag = None,
    token: TokenFlag = None,
    data_dir: DataDirFlag = None,
) -> None:
    """Issue a token. It is printed this once, alone on standard output."""
    with connect(url, token, data_dir) as client:
        issued = client.issue_token(
            name,
            _scopes(scope),
            ledger=ledger,
            user=user and as_user(user),
            expires_at=_expiry(expires_at),
            as_system=as_system,
        )
    if json:
        print_json(issued)
    else:
        print(printable(issued.token), flush=True)
        print(
            printable(f"It is not shown again. To end it: acl-ledger token revoke {issued.id}"),
            file=sys.stderr,
        )


@token_app.command("list")
def list_tokens(
    json: JsonFlag = False, url: UrlFlag = None, token: TokenFlag = None, data_dir: DataDirFlag = None
) -> None:
    """List the tokens that have not been revoked."""
    with connect(url, token, data_dir) as client:
        tokens = client.tokens()
    if json:
        print_json(Tokens(tokens))
    else:
        print_table(("id", "name", "scopes", "ledger", "user", "expires"), map(_row, tokens))


@token_app.command()
def revoke(
    id: Annotated[str, typer.Argument(metavar="ID", help="The token's id, or the token itself.")],
    json: JsonFlag = False,
    url: UrlFlag = None,
    token: TokenFlag = None,
    data_dir: DataDirFlag = None,
) -> None:
    """Revoke a token, on every node at once."""
    id = id_of(id.strip())  # The secret part must not get into a URL.
    with connect(url, token, data_dir) as client:
        client.revoke_token(id)
    if json:
        print_json({"id": id})
    else:
        print(printable(f"Revoked {id}."))


def _scopes(given: list[str]) -> list[Scope]:
    try:
        return [_SCOPES[word] for word in " ".join(given).replace(",", " ").split()]
    except KeyError as error:
        raise Invalid(
            f"{quoted(error.args[0])} is not one of {', '.join(_SCOPES)}", field="--scope"
        ) from None


def _expiry(text: str | None) -> datetime | None:
    now = datetime.now(UTC)
    if text is not None and (duration := _DURATION.fullmatch(text)):
        return now + timedelta(**{_UNITS[duration[2]]: int(duration[1])})
    when = moment("--expires-at", text, expected="a while such as 90d, a date")
    if when is not None and when <= now:
        raise Invalid(f"{shown_time(when)} has passed", field="--expires-at")
    return when


def _row(info: TokenInfo) -> tuple[object, ...]:
    expiry = "never"
    if info.expires_at is not None:
        expiry = shown_time(info.expires_at) + " (expired)" * (info.expires_at <= datetime.now(UTC))
    user = info.user or ("(any, and system)" if info.as_system else "(any)")
    scopes = ",".join(info.scopes) + ",review" * info.may_review
    return info.id, info.name, scopes, info.ledger or "(any)", user, expiry
