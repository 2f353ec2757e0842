"""Making evidence on a node."""

import asyncio
from collections.abc import Mapping
from datetime import datetime
from importlib.metadata import version
from typing import NamedTuple

import msgspec

from ledger.model.entries import decode_entry
from ledger.model.errors import Conflict, Forbidden, Invalid, Overloaded, Unavailable
from ledger.model.events import LedgerRestated
from ledger.model.facts import View
from ledger.model.names import is_user
from ledger.model.points import parse_point, parse_time
from ledger.proofs.checkpoint import open_checkpoint, signing_key
from ledger.service.evidence.answer import CitingAnswer
from ledger.service.evidence.file import Evidence, read_table, write_evidence
from ledger.service.evidence.subjects import answer_to
from ledger.service.integrity import proving
from ledger.service.naming.lookup import Phonebook
from ledger.service.queries.engine.chunked_reader import ChunkedReader, in_chunks
from ledger.service.queries.engine.context import QueryContext
from ledger.service.queries.unknown_names import NAME_PARAMETERS, unknown_names
from ledger.store import clock
from ledger.wire.evidence import Parameters, Statement, check_parameters, file_name

MAX_AT_ONCE = 4  # Each is held in memory until it is signed.
MAX_OF_A_LEDGER = 3

_under_way: set[QueryContext] = set()


class Download(NamedTuple):
    name: str
    data: bytes


async def make_evidence(
    context: QueryContext, subject: str, given: Parameters, *, names: bool = False, witnessed: bool = False
) -> Download:
    """Make and sign an evidence file.

    Display names go in only with `names`, since no erasure reaches them there. With `witnessed`, the answer
    goes by the last checkpoint that a witness has cosigned.
    """
    if context.visibility.user is not None:
        cause = "a token that is bound to a user gets no evidence, which holds entries whole"
        raise Forbidden(cause, field="Authorization")
    check_parameters(subject, given)
    if len(_under_way) >= MAX_AT_ONCE:
        raise Overloaded(f"this worker is making {MAX_AT_ONCE} files already", field="evidence")
    if sum(each.ledger is context.ledger for each in _under_way) >= MAX_OF_A_LEDGER:
        raise Overloaded(f"this worker is making {MAX_OF_A_LEDGER} of this ledger already", field="evidence")
    _under_way.add(context)
    try:
        return await _make(context, subject, given, names, witnessed)
    finally:
        _under_way.discard(context)


async def _make(
    context: QueryContext, subject: str, given: Parameters, names: bool, witnessed: bool
) -> Download:
    service, ledger = context.service, context.ledger
    made_at = clock.now()
    parameters = {name: _spelt(name, text, made_at) for name, text in given.items()}
    await context.end_due()
    note = proving.checkpoint(service, ledger, witnessed=witnessed)
    checkpoint = open_checkpoint(note, ledger.verifier)
    known_at = await _known_at(context, parameters, checkpoint.size - 1)
    context = context.knowing(known_at)
    answer = await answer_to(context, subject, parameters)

    entries: dict[int, bytes] = {}
    proofs: list[str] = []
    async for positions in in_chunks(sorted(answer.cited)):
        stored = await proving.entries(service, ledger, positions)
        entries |= {position: _citable(stored[position]) for position in positions}
        proofs += await proving.proofs(service, ledger, note, positions)
    last = (await proving.entries(service, ledger, [known_at]))[known_at]
    typed = [(name, text) for name, text in parameters.items() if name in NAME_PARAMETERS]
    statement = Statement(
        origin=checkpoint.origin,
        subject=subject,
        parameters=parameters,
        known_at=known_at,
        logged_at=decode_entry(last).recorded_at,
        title=answer.title,
        summary=answer.summary,
        remarks=answer.remarks,
        also_cited=answer.also_cited,
        made_at=made_at,
        release=version("acl-ledger"),
        unknown=[each.name for each in unknown_names(context.caller, ledger, typed, thorough=False)],
        names=await _display_names(context, parameters, answer, entries) if names else {},
    )

    await service.refresh(context.caller, ledger)  # The token may have ended, or the key been retired.
    if not service.keyring.is_current:
        async with service.db.connection() as connection:
            await service.keyring.obtain(connection)
    signer = service.keyring.signer_of(ledger.name)
    if signing_key(note, ledger.verifier).public_key != signer.verifier.public_key:
        raise Unavailable("the key that signed the checkpoint has been retired; ask again", field="evidence")
    evidence = Evidence(statement, note, checkpoint, answer.csv, entries)
    data = await asyncio.to_thread(write_evidence, signer, evidence, proofs)
    return Download(file_name(ledger.name, statement), data)


def _spelt(name: str, text: str, now: datetime) -> str:
    """Spell a position or a time in one way. A ledger cannot vouch for a time that has not come."""
    if name not in ("at", "from", "since"):
        return text
    point = parse_time(name, text) if name == "since" else parse_point(name, text)
    if isinstance(point, datetime) and point > now:
        raise Invalid("has not come yet, and evidence is of the past or the present", field=name)
    return str(msgspec.to_builtins(point))


async def _known_at(context: QueryContext, parameters: Parameters, last: int) -> int:
    """Find the last entry that the answer goes by. No later one bears on an answer at a position."""
    if context.known_at is not None and context.known_at > last:
        raise Invalid(f"lies beyond the checkpoint, whose last position is {last}", field="known_at")
    known = context.knowing(last if context.known_at is None else context.known_at)
    at = parameters.get("at", "")
    if at.isdecimal() and "from" not in parameters:
        return (await known.viewpoint(at)).position
    return known.last_known()


def _citable(data: bytes) -> bytes:
    entry = decode_entry(data)
    if isinstance(entry.event, LedgerRestated):
        cause = f"would cite the correction at position {entry.position}, which covers the whole ledger"
        raise Conflict(cause, field="evidence")
    return data


async def _display_names(
    context: QueryContext, parameters: Parameters, answer: CitingAnswer, entries: Mapping[int, bytes]
) -> dict[str, str]:
    """Name what the file shows: a principal as today, and a resource as at the answer's time."""

    def shown() -> list[str]:
        cells = {cell for row in read_table(answer.csv).rows for cell in row}
        events = (msgspec.json.decode(data)["event"] for data in entries.values())
        fields = {value for event in events for value in event.values() if isinstance(value, str)}
        return sorted({*parameters.values(), *cells, *fields} - {*context.ledger.rules.actions})

    def name_of(view: View, id: str) -> str | None:
        node = None if is_user(id) else view.node(id)  # A user's logged name may be one that was erased.
        return phonebook.name_of(id) or (node.name if node else None)

    phonebook = await Phonebook.open(context)
    ids = await asyncio.to_thread(shown)
    names = await ChunkedReader(context, await context.viewpoint(parameters.get("at"))).map(name_of, ids)
    return {id: name for id, name in zip(ids, names, strict=True) if name and name != id}
