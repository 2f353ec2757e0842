"""A node: the ledgers it holds, and the way to each for a reader or a writer."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import get_args

from ledger.model.entries import Entry, Outcome
from ledger.model.errors import (
    Forbidden,
    Invalid,
    NotFound,
    Tampered,
    Unauthenticated,
    Unavailable,
)
from ledger.model.events import Event
from ledger.model.names import LEDGER_NAME, SYSTEM_LEDGER, quoted
from ledger.model.state import State
from ledger.model.validation import validate
from ledger.model.work import limit_request
from ledger.proofs.checkpoint import open_checkpoint
from ledger.proofs.keys import ledger_key
from ledger.proofs.note import Signer, Verifier
from ledger.service.access import tokens
from ledger.service.access.oidc import Oidc
from ledger.service.access.tokens import Caller
from ledger.service.batch import Composition, Judge, Observer, Submission
from ledger.service.coalescer import Coalescer
from ledger.service.datadir import DataDir, Heads
from ledger.service.halt import LostEntries
from ledger.service.integrity.background_verifier import BackgroundVerifier
from ledger.service.integrity.comparer import Comparer
from ledger.service.integrity.divergences import Divergences
from ledger.service.integrity.roll_call import RollCall
from ledger.service.integrity.witness_state import Witnesses
from ledger.service.keys.keyring import Keyring
from ledger.service.live_ledger import LiveLedger
from ledger.service.loader import Loader
from ledger.service.naming.directory import Directories
from ledger.service.queries.engine import page_cache
from ledger.service.restating.corrector import Corrector
from ledger.service.restating.timeline import Timeline
from ledger.service.sequencer import Sequencer
from ledger.service.upgrade import Upgrade
from ledger.store import log
from ledger.store.database import Database
from ledger.turns import in_turns, pause
from ledger.wire.verification import LedgerIntegrity
from projections.engine.builds import ServedTables
from projections.read.past import Past

MAX_BATCH_EVENTS = 10_000

# Each kind of work has connections that no other kind can take. A ledger uses one at a time to append, and
# one to learn of its head for all its fresh reads. The system ledger has its own, to revoke tokens.
APPENDING_CONNECTIONS = 6
FRESH_CONNECTIONS = 4
PAST_CONNECTIONS = 3
OTHER_CONNECTIONS = 4
READERS_OF_A_LEDGER = 2  # Of each of the last two kinds.


@dataclass(frozen=True)
class _OpenLedger:
    """A ledger in memory, with what writes to it and what refreshes it."""

    ledger: LiveLedger
    sequencer: Sequencer
    refresh: Coalescer
    timeline: Timeline
    corrector: Corrector


class Service:
    """One node's ledgers, and the authentication, reads and appends that go to them."""

    def __init__(
        self,
        db: Database,
        signer: Signer,
        data_dir: DataDir,
        replica: Database | None = None,
        states: Path | None = None,
    ) -> None:
        self._states = states  # This process's own folder of saved states.
        self._appending = db.share(APPENDING_CONNECTIONS)
        self._fresh = db.share(FRESH_CONNECTIONS)
        past = (replica or db).share(PAST_CONNECTIONS, for_each_ledger=READERS_OF_A_LEDGER)
        self.db = db = db.share(OTHER_CONNECTIONS, for_each_ledger=READERS_OF_A_LEDGER)
        self.history_db = ServedTables(past, lambda ledger, name: self.divergences.of(ledger, name))
        self.past = Past(self.history_db)
        self.witnesses = Witnesses()
        self.background_verifier = BackgroundVerifier(db, self.ledgers)
        self.roll_call = RollCall(partial(self.ledgers, _is_unsound), self._known_heads, self._demand)
        self.upgrade = Upgrade(self.roll_call)
        self.oidc: Oidc | None = None
        self.public_url = ""  # Where clients reach the node. Never taken from a request's Host header.
        self.appends = dict.fromkeys(get_args(Outcome), 0)
        self.keyring = Keyring(signer, data_dir)
        self.data_dir = data_dir
        self.heads = Heads(data_dir.heads)
        self.directories = Directories(db, data_dir.name_keys)
        self.stopping = asyncio.Event()
        self._open_ledgers: dict[str, _OpenLedger] = {}
        self._listed: dict[object, list[LiveLedger]] = {}
        self._is_correcting = False
        self.system = self.live_ledger(SYSTEM_LEDGER)
        sequencer = self._open_ledgers[SYSTEM_LEDGER].sequencer
        self.divergences: Divergences = Divergences(
            self.system, sequencer, self.upgrade, data_dir.divergences, self.forget_past
        )
        self.system.on_advance = self.divergences.update
        self.comparer = Comparer(db, replica, data_dir, self.ledgers, self.divergences)
        self.loader = Loader(
            db.share(1),
            self.roll_call,
            self.system,
            self.ledgers,
            lambda each: self._open_ledgers[each.name].refresh(),
        )

    def live_ledger(self, name: str) -> LiveLedger:
        """This node's copy of a ledger. It is empty until it has been refreshed."""
        if name not in self._open_ledgers:
            ledger = LiveLedger(
                name, self.verifier_of(name), self.heads, self._states and self._states / name
            )
            system = ledger if name == SYSTEM_LEDGER else self.system
            ledger.on_change = self._listed.clear
            appending = self.db.share(1) if ledger is system else self._appending
            sequencer = Sequencer(appending, ledger, system, self.keyring, self.roll_call, self.upgrade)
            corrector = Corrector(ledger, self.db, self.upgrade, sequencer)
            ledger.on_disorder = lambda: corrector.wake() if self._is_correcting else None
            refresh = Coalescer(partial(self._catch_up, ledger))
            timeline = Timeline(ledger, self.db, self.past)
            self._open_ledgers[name] = _OpenLedger(ledger, sequencer, refresh, timeline, corrector)
        return self._open_ledgers[name].ledger

    def timeline(self, ledger: LiveLedger) -> Timeline:
        return self._open_ledgers[ledger.name].timeline

    def forget_past(self, name: str) -> None:
        """Drop all that has been derived from a ledger's projections."""
        self.past.forget()
        if (opened := self._open_ledgers.get(name)) is not None:
            opened.timeline.discredit()
            page_cache.forget(opened.ledger)

    def integrity(self, ledger: LiveLedger) -> LedgerIntegrity:
        """Report how far a ledger's log and its projections have been verified, and when."""
        integrity = self.background_verifier.integrity(ledger)
        integrity.divergences = list(map(str, self.divergences.open(ledger.name)))
        if not integrity.divergences and (last := self.comparer.record.get(ledger.name)) is not None:
            integrity.compared_size = last.size
            integrity.compared_at = last.time
        return integrity

    @property
    def signer(self) -> Signer:
        """The installation's present key. Raises `Unavailable` if this node has only a retired one."""
        return self.keyring.signer

    def signer_of(self, name: str) -> Signer:
        return self.keyring.signer_of(name)

    def verifier_of(self, name: str) -> Verifier:
        """The ledger's own verifier if it is open, since that knows where the retired keys end."""
        opened = self._open_ledgers.get(name)
        return ledger_key(self.keyring.verifier, name) if opened is None else opened.ledger.verifier

    def ledgers(self, test: Callable[[LiveLedger], object] | None = None) -> list[LiveLedger]:
        """The system ledger and every one that it lists, by name, or those of them that pass a test.

        The same list is returned until some ledger's state or soundness changes, so that polls cost nothing
        while all are idle. The test must depend on nothing else, and be the same function each time.
        """
        if test not in self._listed:
            self._listed[test] = (
                [self.live_ledger(name) for name in sorted({SYSTEM_LEDGER, *self.system.state.ledgers})]
                if test is None
                else list(filter(test, self.ledgers()))
            )
        return self._listed[test]

    @property
    def waiting_events(self) -> int:
        return sum(each.sequencer.waiting_events for each in self._open_ledgers.values())

    # Who is asking, and about what

    async def authenticate(self, token: str) -> Caller:
        """Return the caller that a bearer token stands for, or raise `Unauthenticated`.

        A token that another node has just revoked passes here, but not `refresh` or the sequencer.
        """
        if self.oidc is not None and not token.startswith(tokens.TOKEN_PREFIX):
            return await self.oidc.recognise(token)
        if self.system.loaded and self.system.halted is None:
            try:
                return tokens.recognise(self.system.state.tokens, token)
            except Unauthenticated:
                pass  # Another node may just have issued it.
        await self._open_ledgers[SYSTEM_LEDGER].refresh()
        return tokens.recognise(self.system.state.tokens, token)

    def admit(self, caller: Caller, ledger: LiveLedger, branch: State | None = None) -> None:
        """Raise unless the caller's token still works in this ledger, or in a branch of its state."""
        state = branch or ledger.state
        tokens.require_live((state if ledger is self.system else self.system.state).tokens, caller)
        tokens.require_same_user(state.departures, caller)

    async def open(self, caller: Caller, name: str, *, fresh: bool = True) -> LiveLedger:
        """Return a ledger that the caller may use. With `fresh`, it has caught up with the log."""
        if not caller.reaches(name):
            raise Forbidden(f"this token does not reach the ledger {quoted(name)}", field="Authorization")
        if name != SYSTEM_LEDGER and name not in self.system.state.ledgers:
            await self.refresh(caller, self.system)
            if name not in self.system.state.ledgers:
                raise NotFound(f"there is no ledger {quoted(name)}", field="ledger")
        ledger = self.live_ledger(name)
        if fresh or not ledger.loaded or ledger.halted is not None:
            await self.refresh(caller, ledger)
        elif caller.user is not None:
            self.admit(caller, ledger)
        return ledger

    async def refresh(self, caller: Caller, ledger: LiveLedger) -> None:
        """Bring the ledger, and the tokens, up to everything that any node has acknowledged."""
        await self._open_ledgers[ledger.name].refresh()
        self.admit(caller, ledger)

    async def _catch_up(self, ledger: LiveLedger) -> None:
        both = [(each, each.tip) for each in dict.fromkeys((self.system, ledger))]
        async with self._fresh.connection() as connection:
            server, heads = await log.read_server_and_heads(connection, [each.name for each, _ in both])
            self.roll_call.require(server)
            for (each, known), head in zip(both, heads, strict=True):
                await each.catch_up(connection, head, known)
        if ledger.size == 0 and ledger.name in self.system.state.ledgers:
            missing = LostEntries(
                f"ledger {ledger.name}: the system ledger lists it, but the database lacks it", 0
            )
            ledger.halt(missing)
            raise missing

    # Writing

    def prepare(
        self, caller: Caller, ledger: LiveLedger, events: Sequence[Event], *, numbered: bool
    ) -> Judge:
        """Refuse what is invalid or beyond the token, and return the judge for the rest."""
        if ledger is self.system:
            raise Forbidden("only the service itself appends to the system ledger", field="ledger")
        limit_request("events", len(events), MAX_BATCH_EVENTS)
        rules = ledger.rules
        for index, event in enumerate(events):
            if index % 8 == 7:
                pause()
            try:
                validate(event)
                rules.validate(event)
                caller.require_may_submit(event)
            except (Invalid, Forbidden) as error:
                raise error.in_batch("events", index) if numbered else error from None
        bound = caller.user is not None
        enforce = ledger.settings.mode == "enforce"
        # By the time of the verdict, the ledger may have gained a right.
        return lambda state, event: ledger.rules_in(state).judge(state, event, enforce=enforce, bound=bound)

    async def append(
        self, caller: Caller, ledger: LiveLedger, submission: Submission | Composition
    ) -> list[Entry]:
        """Hand a submission to the ledger's sequencer, and return its entries once they are durable."""
        entries = await self._open_ledgers[ledger.name].sequencer.submit(
            submission, partial(self.admit, caller, ledger)
        )
        for entry in entries:
            self.appends[entry.outcome] += 1
        return entries

    async def submit(
        self,
        caller: Caller,
        ledger: LiveLedger,
        events: Sequence[Event],
        *,
        atomic: bool = False,
        numbered: bool = True,
        one_key: bool = False,
        observe: Observer | None = None,
    ) -> list[Entry]:
        """Validate a client's events and append them. `Submission` describes the options."""
        prepare = partial(self.prepare, caller, ledger, events, numbered=numbered)
        origin = ledger.state.origin
        try:
            judge = prepare() if len(events) < 8 else await in_turns(prepare)
        except Invalid:
            with suppress(Unavailable):
                await self.refresh(caller, ledger)
            if ledger.state.origin is origin:
                raise
            judge = await in_turns(prepare)  # Another node has added a right.
        submission = Submission(
            events,
            judge,
            caller.name,
            caller.token_id,
            atomic=atomic,
            numbered=numbered,
            one_key=one_key,
            observe=observe,
            bound=caller.user is not None,
        )
        return await self.append(caller, ledger, submission)

    # Keeping up

    async def resume(self) -> None:
        """Start each ledger from its saved state, if it has one. Call it before they are loaded."""
        for folder in sorted(self._states.iterdir()) if self._states else ():
            if LEDGER_NAME.fullmatch(folder.name):
                async with self.db.connection() as connection:
                    await self.live_ledger(folder.name).resume(connection)
        self._listed.clear()

    def _known_heads(self) -> list[bytes]:
        """The signed heads in memory, and those that other workers and earlier runs have recorded."""
        recorded = map(self.heads.read, self.heads.ledgers())
        return list(
            filter(None, {*recorded, *(each.ledger.tip.checkpoint for each in self._open_ledgers.values())})
        )

    def _demand(self, head: bytes) -> None:
        name = head.partition(b"\n")[0].rpartition(b"/")[2].decode(errors="replace")
        with suppress(Tampered):
            if LEDGER_NAME.fullmatch(name):
                open_checkpoint(head, self.verifier_of(name))
                self.live_ledger(name).demand(head)

    def start_correcting(self) -> None:
        """From now on, put ledgers right after late entries. A command's short-lived service does not."""
        self._is_correcting = True
        for each in self._open_ledgers.values():
            each.corrector.wake()

    async def drain(self) -> None:
        """Finish what has been accepted. Call it once no more requests come."""
        self._is_correcting = False
        self.comparer.close()
        self.loader.close()
        for each in list(self._open_ledgers.values()):
            await each.corrector.stop()
            await each.timeline.close()
            await each.sequencer.drain()
            await each.refresh.drain()
            await each.ledger.saver.close()
        self.heads.flush()


def _is_unsound(ledger: LiveLedger) -> bool:
    return not ledger.is_sound
