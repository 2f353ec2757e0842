"""Holding evidence against a mirror, which shows whether the signer left anything out."""

from collections import Counter
from importlib.metadata import version
from itertools import islice

from ledger.model.entries import Entry, decode_entry, is_bookkeeping, time_of
from ledger.model.errors import Invalid, NotFound, Tampered, TooLarge, Unavailable
from ledger.model.events import is_of_review
from ledger.model.names import quoted
from ledger.model.points import parse_point
from ledger.proofs.tiled_log import TiledLog
from ledger.service.evidence.answer import CitingAnswer
from ledger.service.evidence.file import Evidence, read_table
from ledger.service.evidence.replayed import ReplayedContext
from ledger.service.evidence.subjects import answer_to
from ledger.wire.evidence import Statement, check_parameters, form_of


async def recompute(evidence: Evidence, log: TiledLog) -> list[str]:
    """Raise `Tampered` unless a mirror's log gives the same answer. Return warnings."""
    statement = evidence.statement
    size = evidence.checkpoint.size
    if log.checkpoint.size < size:
        cause = f"has {log.checkpoint.size:,} entries, and the evidence needs {size:,}; run `mirror` again"
        raise Invalid(cause, field="mirror")
    if not log.extends(evidence.checkpoint):
        raise Tampered("its checkpoint is of another history than the mirror's", field="evidence")
    form_of(statement.subject)  # One that only a later release knows is no sign of tampering.
    try:
        check_parameters(statement.subject, statement.parameters)
        context = ReplayedContext(lambda: islice(log.entries(), size), statement.known_at)
        answer = await answer_to(context, statement.subject, statement.parameters)
    except (Invalid, NotFound, TooLarge, Unavailable) as error:
        raise Tampered(f"by the mirror, its question has no answer: {error}", field="evidence") from None
    if difference := _difference(evidence, answer):
        if statement.release != version("acl-ledger"):
            difference += f". Release {statement.release} made it, whose rules or wording may differ"
        raise Tampered(difference, field="evidence")
    if decode_entry(next(log.entries(statement.known_at))).recorded_at != statement.logged_at:
        raise Tampered(f"misstates when entry {statement.known_at} was logged", field="evidence")
    return await _hindsight(statement, answer, log)


def _difference(evidence: Evidence, answer: CitingAnswer) -> str | None:
    if evidence.csv != answer.csv:
        theirs, ours = (Counter(map(tuple, read_table(csv).rows)) for csv in (evidence.csv, answer.csv))
        parts = [
            f"{words} {rows.total():,} of its rows, the first being {_first(rows)}"
            for words, rows in (("leaves out", ours - theirs), ("has made up or changed", theirs - ours))
            if rows
        ]
        return f"by the mirror, the answer {' and '.join(parts) or 'has other columns, or another order'}"
    said = evidence.statement
    if (said.title, said.summary, said.remarks) != (answer.title, answer.summary, answer.remarks):
        return (
            f"by the mirror, the page should say: {answer.title}: {' '.join(answer.summary + answer.remarks)}"
        )
    if said.also_cited != answer.also_cited:
        return "by the mirror, it should cite other entries beside those of its rows"
    return None


def _first(rows: Counter[tuple[str, ...]]) -> str:
    return ", ".join(map(quoted, next(iter(rows))))


def _bears_on_answers(entry: Entry) -> bool:
    return is_of_review(entry.event) or not is_bookkeeping(entry.event)


async def _hindsight(statement: Statement, answer: CitingAnswer, log: TiledLog) -> list[str]:
    """Warn if entries after `known_at` change the answer about its time.

    They may have arrived late. Or the signer may have stopped short of them, to hide them.
    """
    parameters = statement.parameters
    when = parse_point("at", parameters["at"]) if "at" in parameters else statement.made_at
    if isinstance(when, int):
        return []
    later = map(decode_entry, log.entries(statement.known_at + 1))
    due = [each.position for each in later if _bears_on_answers(each) and time_of(each) <= when]
    if not due:
        return []
    if "at" in form_of(statement.subject).optional:
        parameters = parameters | {"at": when.isoformat()}
    try:
        revised = await answer_to(ReplayedContext(log.entries, due[-1]), statement.subject, parameters)
        if (revised.csv, revised.summary) == (answer.csv, answer.summary):
            return []
    except (NotFound, TooLarge):
        pass  # That too is another answer.
    return [
        f"the answer goes by the entries up to {statement.known_at}. The mirror has later ones, up to "
        f"{due[-1]}, about the same time or earlier, and with those the answer is different"
    ]
