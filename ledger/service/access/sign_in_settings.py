"""The file of `serve --sign-in`: the console's identity provider, and who gets what."""

import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Annotated

from msgspec import Meta, Struct

from ledger.model.decoding import convert
from ledger.model.errors import Invalid
from ledger.model.events import Scope
from ledger.model.names import SYSTEM_LEDGER, check_ledger_name, check_user

EVERY_LEDGER = "*"
MAX_SESSION_HOURS = 12

_Text = Annotated[str, Meta(min_length=1)]


class ScopeGrant(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Scopes on ledgers, for some people and for the members of some of the provider's groups."""

    users: tuple[_Text, ...] = ()
    groups: tuple[_Text, ...] = ()
    ledgers: Annotated[tuple[str, ...], Meta(min_length=1)]
    scopes: Annotated[tuple[Scope, ...], Meta(min_length=1)]
    bound: bool = False  # They see only what their own user may, as with a token that is bound to it.

    def names(self, user: str, groups: Collection[str]) -> bool:
        return user.removeprefix("user:") in self.users or any(group in groups for group in self.groups)

    def covers(self, ledger: str) -> bool:
        if ledger == SYSTEM_LEDGER:
            return ledger in self.ledgers and not self.bound
        return ledger in self.ledgers or EVERY_LEDGER in self.ledgers


class SignInSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    issuer: _Text
    client_id: _Text
    client_secret: _Text | None = None
    label: _Text = "your organisation"
    request_scopes: tuple[_Text, ...] = ()
    algorithms: Annotated[tuple[str, ...], Meta(min_length=1)] = ("RS256", "ES256")
    user_claim: _Text = "sub"
    groups_claim: _Text = "groups"
    session_hours: Annotated[float, Meta(gt=0, le=MAX_SESSION_HOURS)] = 8
    grant: Annotated[tuple[ScopeGrant, ...], Meta(min_length=1)]


def read_sign_in_settings(path: Path) -> SignInSettings:
    try:
        settings = convert(tomllib.loads(path.read_text("utf-8-sig")), SignInSettings)
        for index, grant in enumerate(settings.grant):
            _check_grant(f"grant[{index}]", grant)
    except OSError as error:
        raise Invalid(f"{path} cannot be read: {error.strerror}", field="sign-in") from None
    except (Invalid, tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise Invalid(f"{path}: {error}", field="sign-in") from None
    return settings


def _check_grant(field: str, grant: ScopeGrant) -> None:
    if not (grant.users or grant.groups):
        raise Invalid("names neither users nor groups", field=field)
    if "admin" in grant.scopes:
        raise Invalid("has admin, which only a token can have", field=f"{field}.scopes")
    if set(grant.scopes) <= {"submit", "check"}:
        raise Invalid("needs audit or review as well, or no page would open", field=f"{field}.scopes")
    for name in grant.users:
        check_user(f"{field}.users", f"user:{name}")
        if name.startswith("user:"):
            raise Invalid("takes the value of the user's claim, without `user:`", field=f"{field}.users")
    for ledger in set(grant.ledgers) - {EVERY_LEDGER, SYSTEM_LEDGER}:
        check_ledger_name(f"{field}.ledgers", ledger)
