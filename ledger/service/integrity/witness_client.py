"""Sending checkpoints to witnesses (c2sp.org/tlog-witness). No append ever waits for this.

POST URL/add-checkpoint     old SIZE, the consistency proof from that size, an empty line, the checkpoint
200                         cosignature lines
409                         the size that the witness holds, which is not SIZE
409, with SIZE or no body   the witness holds another root of the checkpoint's size (version 1.0)
422                         the checkpoint does not extend what the witness holds
"""

import asyncio
import logging
import time
from contextlib import suppress
from dataclasses import dataclass

import aiohttp

from ledger.model.errors import LedgerError, Tampered, Unavailable
from ledger.model.names import quoted
from ledger.proofs.checkpoint import open_checkpoint
from ledger.proofs.encoding import format_hashes, parse_decimal
from ledger.service.access.tokens import OPERATOR
from ledger.service.halt import Fork, LostEntries
from ledger.service.integrity import proving
from ledger.service.integrity.witness_state import Cosigned, Witness, WitnessStatus
from ledger.service.live_ledger import LiveLedger
from ledger.service.proxy import proxy_for
from ledger.service.service import Service
from ledger.store import cosignatures

logger = logging.getLogger(__name__)

ROUND_SECONDS = 1.0
RENEW_SECONDS = 600.0  # A quiet ledger is cosigned again, which shows that it has only been quiet.
MAX_BACKOFF_SECONDS = 60.0
ANSWER_SECONDS = 10.0
MAX_ANSWER_BYTES = 65_536
ATTEMPTS = 3  # Each 409 takes one.
CONNECTIONS_PER_WITNESS = 8

_MEANINGS = {
    403: ": it does not trust this ledger's present key",
    404: ": it does not know this ledger's origin",
}


async def keep_witnessed(service: Service) -> None:
    """Offer each ledger's last checkpoint to every witness, about once a second, until cancelled."""
    if not service.witnesses.all:
        return
    session = aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0, limit_per_host=CONNECTIONS_PER_WITNESS),
        timeout=aiohttp.ClientTimeout(total=ANSWER_SECONDS),
    )
    database_lock = asyncio.Lock()
    followed = set()
    ledgers: list[LiveLedger] = []
    async with session, asyncio.TaskGroup() as tasks:
        while True:
            earlier, ledgers = ledgers, service.ledgers()
            for ledger in () if ledgers is earlier else ledgers:
                if ledger.loaded and ledger.size and ledger.name not in followed:
                    followed.add(ledger.name)
                    tasks.create_task(_WitnessClient(service, ledger, session, database_lock).run())
            await asyncio.sleep(ROUND_SECONDS)


@dataclass(frozen=True)
class _WitnessClient:
    """Sends one ledger's checkpoints. All of these together use one database connection at a time."""

    service: Service
    ledger: LiveLedger
    session: aiohttp.ClientSession
    database_lock: asyncio.Lock

    async def run(self) -> None:
        statuses = self.service.witnesses.statuses[self.ledger.name]
        with suppress(LedgerError):  # The witnesses themselves will say where they stand.
            await self._load_stored(statuses)
        while self.ledger.halted is None and (note := self.ledger.tip.checkpoint) is not None:
            # All are offered one checkpoint and take effect together, so that it gathers a quorum.
            due = [status for status in statuses if status.due_in_seconds(self.ledger.size) <= 0]
            answers = await asyncio.gather(*(self._attempt(status, note) for status in due))
            for status, cosigned in zip(due, answers, strict=True):
                status.cosigned = cosigned or status.cosigned
            await asyncio.sleep(ROUND_SECONDS)
            size = self.ledger.size
            with suppress(TimeoutError):
                async with asyncio.timeout(min(status.due_in_seconds(size) for status in statuses)):
                    await self.ledger.wait_beyond(size)

    async def _load_stored(self, statuses: list[WitnessStatus]) -> None:
        async with self.database_lock, self.service.db.connection() as connection:
            stored = await cosignatures.read(connection, self.ledger.name)
        for status in statuses:
            witness = status.witness.verifier
            with suppress(KeyError, Tampered):
                cosigned = Cosigned.open(stored[witness.vkey], self.ledger.verifier, witness)
                if cosigned.size <= self.ledger.size:
                    status.cosigned = cosigned
                    status.size = cosigned.size

    async def _attempt(self, status: WitnessStatus, note: bytes) -> Cosigned | None:
        name = self.ledger.name
        witness = status.witness.verifier
        try:
            cosigned = await self._offer(status, note)
            async with self.database_lock, self.service.db.connection() as connection:
                stored = cosigned.checkpoint + cosigned.line
                await cosignatures.save(connection, name, witness.vkey, cosigned.size, stored)
        except Exception as error:
            if status.error != str(error):
                unexpected = not isinstance(error, LedgerError)
                logger.warning("ledger %s: witness %s: %s", name, witness.name, error, exc_info=unexpected)
            status.error = str(error)
            status.backoff_seconds = min(2 * status.backoff_seconds or ROUND_SECONDS, MAX_BACKOFF_SECONDS)
            status.backoff_until = time.monotonic() + status.backoff_seconds
            return None
        status.error = None
        status.backoff_seconds = 0
        status.stale_at = time.monotonic() + RENEW_SECONDS
        return cosigned

    async def _offer(self, status: WitnessStatus, note: bytes) -> Cosigned:
        ledger = self.ledger
        witness = status.witness
        for _ in range(ATTEMPTS):
            old = status.size
            tree = open_checkpoint(note, ledger.verifier)
            async with self.database_lock:
                proof = await proving.consistency(self.service, ledger, old, tree)
            request = f"old {old}\n{format_hashes(proof)}\n".encode() + note
            http_status, answer = await _post(self.session, witness, request)
            if http_status == 200:
                status.size = tree.size
                return Cosigned.open(note + answer, ledger.verifier, witness.verifier)
            if http_status == 422 and old > 0:
                raise _halt(ledger, witness, f"another history of {old} entries")
            if http_status != 409:
                raise Unavailable(f"answered {http_status}{_MEANINGS.get(http_status, '')}")

            stated = answer.decode("latin-1").removesuffix("\n")
            if old == tree.size and stated in ("", str(old)):
                raise _halt(ledger, witness, f"another history of {old} entries")
            held = parse_decimal("its size", stated)
            if held > tree.size:
                # Another node may have told it more than we know. If so, the database has it all by now.
                await self.service.refresh(OPERATOR, ledger)
                if held > ledger.size:
                    seen = f"{held} entries, but the database holds {ledger.size}"
                    raise _halt(ledger, witness, seen, LostEntries)
                note = ledger.tip.checkpoint or note
            status.size = held
        raise Unavailable(f"answered 409 {ATTEMPTS} times in a row")


async def _post(session: aiohttp.ClientSession, witness: Witness, body: bytes) -> tuple[int, bytes]:
    """Send one request to a witness. Errors do not repeat the URL, which may hold a password."""
    url = witness.url / "add-checkpoint"
    try:
        async with session.post(url, data=body, allow_redirects=False, proxy=proxy_for(url)) as response:
            answer = b""
            async for chunk in response.content.iter_any():
                answer += chunk
                if len(answer) > MAX_ANSWER_BYTES:
                    raise Unavailable(f"answered with more than {MAX_ANSWER_BYTES:,} bytes")
            return response.status, answer
    except TimeoutError:
        raise Unavailable(f"did not answer within {ANSWER_SECONDS:g} seconds") from None
    except aiohttp.ClientError as error:
        raise Unavailable(f"cannot be reached ({type(error).__name__})") from None


def _halt(ledger: LiveLedger, witness: Witness, seen: str, kind: type[Tampered] = Fork) -> Tampered:
    error = kind(
        f"ledger {ledger.name}: the witness {quoted(witness.verifier.name)} has cosigned {seen}. "
        "The database was restored from a stale copy, or someone else has the signing key"
    )
    ledger.halt(error)
    return error
