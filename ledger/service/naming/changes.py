"""Setting, erasing and restoring names. A row and the entry that commits to it share a transaction."""

from collections.abc import Awaitable, Callable, Sequence
from datetime import UTC, datetime

from ledger.model.errors import Forbidden, Invalid, NotFound, Unavailable
from ledger.model.events import LoggedEvent, NamesErased, NamesSet
from ledger.model.names import SYSTEM, quoted
from ledger.model.state import State
from ledger.model.validation import in_utc
from ledger.model.verdicts import APPLIED
from ledger.model.work import limit_request
from ledger.proofs.sealed_names import commitment_to, salted
from ledger.service.batch import Composition
from ledger.service.naming.directory import Directory
from ledger.service.naming.lookup import is_known_id, names_a_predecessor
from ledger.service.queries.engine.context import QueryContext
from ledger.store import clock, sealed_names
from ledger.store.database import Connection
from ledger.wire.names import (
    MAX_PRINCIPALS,
    Erasure,
    NamesChanged,
    NamesRestored,
    NewNames,
    SaltedNames,
    SetNames,
    check_nameable,
    check_names,
)


async def set_names(context: QueryContext, request: SetNames) -> NamesChanged:
    """Replace the names of some principals, and log a commitment for each whose names differ."""
    directory = await _directory_to_change(context)
    _check_new(request.names)
    ledger = context.ledger
    answer = NamesChanged([], [])
    new: list[tuple[SaltedNames, int]] = []

    def compose(state: State) -> list[LoggedEvent]:
        events: list[LoggedEvent] = []
        for names in request.names:
            if state.namings.is_erased(names.principal) and not request.after_erasure:
                answer.erased.append(names.principal)
            elif _is_news(names, state, directory):
                secret = salted(names)
                new.append((secret, state.head.position + 1 + len(events)))
                events.append(_commitment_event(secret, names.as_of))
                answer.changed.append(names.principal)
        return events

    async def store(connection: Connection) -> None:
        key = await directory.keys.present(connection)
        await sealed_names.save(connection, ledger.name, [key.seal(*each) for each in new])

    if compose(ledger.state) and not request.dry_run:
        for trial in (new, answer.changed, answer.erased):
            trial.clear()
        context.service.upgrade.require()
        await directory.keys.renew(create=True)
        await _commit(context, compose, store)
    return answer


async def erase(context: QueryContext, principal: str) -> Erasure:
    """Erase a principal's names for good. A repeat logs nothing, and finishes what was left undone."""
    directory = await _directory_to_change(context)
    check_nameable("principal", principal)
    ledger = context.ledger
    if not is_known_id(ledger, principal):
        raise NotFound(f"the ledger has never seen {quoted(principal)}", field="principal")

    def compose(state: State) -> list[LoggedEvent]:
        return [] if state.namings.is_erased(principal) else [NamesErased(actor=SYSTEM, principal=principal)]

    await _commit(
        context, compose, lambda connection: sealed_names.delete(connection, ledger.name, [principal])
    )
    position = ledger.state.namings.by_principal[principal].position
    try:
        await directory.load()
        await directory.keys.renew()
    except (Unavailable, OSError) as error:
        raise Unavailable(
            "the erasure is logged, and no node shows the names, but their key is not destroyed yet "
            f"({error}). A backup may be running. The nodes keep trying; erase again to see that it is done"
        ) from None
    node = ledger.state.node(principal)
    return Erasure(principal, position, name_in_log=node is not None and node.name is not None)


async def restore(context: QueryContext, backup: Sequence[SaltedNames]) -> NamesRestored:
    """Store those of a backup's names that the log commits to now. It logs nothing."""
    directory = await _directory_to_change(context)
    limit_request("names", len(backup), MAX_PRINCIPALS)
    ledger = context.ledger
    proven: dict[str, SaltedNames] = {}

    async def store(connection: Connection) -> None:
        namings = ledger.state.namings
        proven.update(
            (names.principal, names)
            for names in backup
            if commitment_to(names) == namings.commitment(names.principal)
        )
        key = await directory.keys.present(connection)
        rows = [key.seal(names, namings.by_principal[id].position) for id, names in proven.items()]
        await sealed_names.save(connection, ledger.name, rows)

    if ledger.state.namings.version:
        await directory.keys.renew(create=True)
        await _commit(context, lambda state: [], store)
        await directory.load(retry=True)
    return NamesRestored(len(proven), len(directory.missing))


async def _directory_to_change(context: QueryContext) -> Directory:
    caller = context.caller
    if context.ledger is context.service.system:
        raise Forbidden("the system ledger has no names", field="ledger")
    if caller.user is not None or not (caller.as_system or "admin" in caller.scopes):
        raise Forbidden(
            "names are changed only by a token that acts as system, and is not bound to a user",
            field="Authorization",
        )
    directory = context.service.directories.of(context.ledger)
    await directory.load()
    return directory


async def _commit(
    context: QueryContext,
    compose: Callable[[State], list[LoggedEvent]],
    store: Callable[[Connection], Awaitable[None]],
) -> None:
    caller = context.caller
    composition = Composition(
        lambda state: [(event, APPLIED) for event in compose(state)],
        caller.name,
        client_id=caller.token_id,
        store=store,
    )
    await context.service.append(caller, context.ledger, composition)


def _commitment_event(names: SaltedNames, as_of: datetime | None) -> NamesSet:
    """A time in the future is left out, or these names would shut out all that come before it."""
    as_of = as_of.astimezone(UTC) if as_of and as_of < clock.now() else None
    return NamesSet(actor=SYSTEM, principal=names.principal, commitment=commitment_to(names), as_of=as_of)


def _is_news(names: NewNames, state: State, directory: Directory) -> bool:
    naming = state.namings.by_principal.get(names.principal)
    if naming is None or naming.commitment is None:
        return bool(names.texts)
    if (held := directory.get(names.principal)) is None:
        return True
    if names_a_predecessor(state, names.principal):
        return names.as_of is None or names.as_of > state.departures[names.principal].happened_at
    is_overtaken = names.as_of is not None and names.as_of < naming.as_of
    return not is_overtaken and (held.name, held.aliases) != (names.name, names.aliases)


def _check_new(all_names: Sequence[NewNames]) -> None:
    limit_request("names", len(all_names), MAX_PRINCIPALS)
    seen = set()
    for index, names in enumerate(all_names):
        try:
            check_names(names)
            if names.as_of is not None:
                in_utc("as_of", names.as_of)
            if names.principal in seen:
                raise Invalid(f"{quoted(names.principal)} is given twice", field="principal")
        except Invalid as error:
            raise error.in_batch("names", index) from None
        seen.add(names.principal)
