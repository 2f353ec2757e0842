"""What the system ledger records: the creation of ledgers, and the issue and revocation of tokens."""

from contextlib import suppress

from ledger.model import names
from ledger.model.entries import NO_EFFECT, decode_entry
from ledger.model.errors import Conflict, Forbidden, Invalid, NotFound
from ledger.model.events import (
    AS_SYSTEM,
    MAY_REVIEW,
    LedgerCreated,
    RightAdded,
    ServiceEvent,
    TokenIssued,
    TokenRevoked,
)
from ledger.model.names import SYSTEM, SYSTEM_LEDGER, quoted
from ledger.model.state import State
from ledger.model.validation import in_utc
from ledger.model.verdicts import APPLIED, Verdict
from ledger.proofs.checkpoint import last_sizes_in
from ledger.rules import rule_set, rules_of
from ledger.rules.added_rights import validate_addition
from ledger.service.access import tokens
from ledger.service.access.tokens import OPERATOR, Caller
from ledger.service.batch import Judge, Submission
from ledger.service.datadir import write_secret_once
from ledger.service.live_ledger import LiveLedger
from ledger.service.service import Service
from ledger.wire.ledgers import IssuedToken, NewLedger, NewRight, NewToken

MAX_TOKEN_NAME_CHARACTERS = 200  # Every entry that the token submits carries the name.


async def bootstrap(service: Service) -> None:
    """On an empty database, begin the system ledger and issue the first admin token.

    The token is in its file before it is in the log, so a crash between the two loses nothing.
    """
    system = service.system
    if system.halted is not None:
        return
    if system.size == 0:
        with suppress(Conflict):
            await write_origin(service, OPERATOR, system, _settings(NewLedger(SYSTEM_LEDGER)))
    if system.size == 1:
        token = write_secret_once(service.data_dir.admin_token, tokens.new_token())
        with suppress(Conflict):
            await issue_token(service, OPERATOR, NewToken("admin", ("admin",)), token)


async def create_ledger(service: Service, caller: Caller, new: NewLedger) -> LiveLedger:
    """Write the ledger's position 0, then list it.

    No transaction spans two logs. In this order, a listed ledger that the database lacks is always
    damage. A crash between the two leaves a log that is not listed, and the next attempt lists it.
    """
    caller.require_unbound()
    settings = _settings(new)
    if new.name == SYSTEM_LEDGER or new.name in service.system.state.ledgers:
        raise _exists(new.name)
    ledger = service.live_ledger(new.name)
    try:
        await write_origin(service, caller, ledger, settings)
    except Conflict:
        await _require_not_planted(service, ledger, settings)
    await list_ledger(service, caller, ledger)
    if ledger.settings != settings:
        raise _exists(new.name)
    return ledger


async def _require_not_planted(service: Service, ledger: LiveLedger, settings: LedgerCreated) -> None:
    """Refuse an unlisted log in which a retired key has signed anything but this ledger's beginning."""
    assert ledger.tip.checkpoint is not None
    signed = max(last_sizes_in(ledger.tip.checkpoint, ledger.verifier.name), default=0)
    if signed == 0 or ledger.name in service.system.state.ledgers:
        return
    origin = decode_entry((await ledger.read_entries(service.db, [0]))[0])
    genesis = rule_set(settings.rules, settings.rights).genesis
    if signed > 1 or origin.event != settings or (origin.effect or NO_EFFECT) != (genesis or NO_EFFECT):
        raise Conflict("a retired key has begun another log of this name; choose another", field="name")


async def add_right(service: Service, caller: Caller, ledger: LiveLedger, new: NewRight) -> None:
    """Let a `standard` ledger gain a right."""

    def judge(state: State, event: RightAdded) -> Verdict:
        assert state.origin is not None
        validate_addition(rules_of(state.origin), event)
        return APPLIED

    if ledger is service.system or caller.user is not None:
        raise Forbidden(
            "neither the system ledger nor a token that is bound to a user can do this", field="ledger"
        )
    implies, implied_by = (tuple(dict.fromkeys(each)) for each in (new.implies, new.implied_by))
    event = RightAdded(actor=SYSTEM, right=new.right, implies=implies, implied_by=implied_by)
    await _log(service, caller, ledger, event, judge)


async def issue_token(
    service: Service, caller: Caller, new: NewToken, token: str | None = None
) -> IssuedToken:
    """Log a new token, and return it with its secret. `token` is the secret, if one has been made."""
    caller.require_unbound()
    names.check_name("name", new.name)
    if len(new.name) > MAX_TOKEN_NAME_CHARACTERS:
        raise Invalid(
            f"has {len(new.name):,} characters, and the limit is {MAX_TOKEN_NAME_CHARACTERS}", field="name"
        )
    if not new.scopes:
        raise Invalid("is empty; name at least one of submit, check, audit, review and admin", field="scopes")
    if new.ledger is not None:
        names.check_ledger_name("ledger", new.ledger)
    if new.user is not None:
        names.check_user("user", new.user)
    if new.as_system and (new.ledger is None or new.user is not None or "submit" not in new.scopes):
        raise Invalid("is for a token with a ledger, the scope submit, and no user", field="as_system")
    token = token or tokens.new_token()
    marks = (AS_SYSTEM if new.as_system else {}) | (MAY_REVIEW if "review" in new.scopes else {})
    event = TokenIssued(
        actor=SYSTEM,
        context=marks or None,
        token_id=tokens.id_of(token),
        sha256=tokens.hash_of(token),
        name=new.name,
        scopes=tuple(dict.fromkeys("audit" if scope == "review" else scope for scope in new.scopes)),
        ledger=new.ledger,
        user=new.user,
        expires_at=None if new.expires_at is None else in_utc("expires_at", new.expires_at),
    )
    await _log(service, caller, service.system, event, _judge)
    return IssuedToken(event.token_id, token)


async def revoke_token(service: Service, caller: Caller, token_id: str) -> None:
    caller.require_unbound()
    await _log(service, caller, service.system, TokenRevoked(actor=SYSTEM, token_id=token_id), _judge)


def _settings(new: NewLedger) -> LedgerCreated:
    names.check_ledger_name("name", new.name)
    rights = rule_set(new.rules, new.rights).rights_table
    return LedgerCreated(
        actor=SYSTEM, name=new.name, rules=new.rules, mode=new.mode, rights=rights, strict=new.strict
    )


async def write_origin(service: Service, caller: Caller, ledger: LiveLedger, settings: LedgerCreated) -> None:
    """Write a ledger's position 0. Raises `Conflict` if it has one."""

    def judge(state: State, event: LedgerCreated) -> Verdict:
        if state.origin is not None:
            raise _exists(event.name)
        return Verdict("applied", effect=rule_set(event.rules, event.rights).genesis)

    await _log(service, caller, ledger, settings, judge)


async def list_ledger(service: Service, caller: Caller, ledger: LiveLedger) -> None:
    """List a ledger in the system ledger. Raises `Conflict` if it is listed."""
    await _log(service, caller, service.system, ledger.settings, _judge)


def _judge(system: State, event: ServiceEvent) -> Verdict:
    if isinstance(event, LedgerCreated) and event.name in system.ledgers:
        raise _exists(event.name)
    if isinstance(event, TokenIssued) and event.token_id in system.tokens:
        raise Conflict(f"the token {event.token_id} has been issued already", field="id")
    if isinstance(event, TokenRevoked) and event.token_id not in system.tokens:
        # What was sent may be a token in place of its id, so the message does not repeat it.
        raise NotFound("no token has this id, or it has been revoked already", field="id")
    return APPLIED


async def _log(
    service: Service, caller: Caller, ledger: LiveLedger, event: ServiceEvent, judge: Judge
) -> None:
    await service.append(caller, ledger, Submission([event], judge, caller.name, caller.token_id))


def _exists(name: str) -> Conflict:
    return Conflict(f"the ledger {quoted(name)} exists already", field="name")
