"""What there can be evidence of.

A new subject takes a `Form` in `ledger.wire.evidence`, and a function here that fills an answer. One that
reads only through its reader is recomputed from a mirror as it is. One that needs the history gets it from
the `ReplayedContext` there, as those in `periods` do.
"""

from collections.abc import Awaitable, Callable

from ledger.service.evidence import leavers, periods, questions, reviews
from ledger.service.evidence.answer import CitingAnswer
from ledger.service.queries.engine.chunked_reader import ChunkedReader
from ledger.service.queries.engine.context import QueryContext
from ledger.wire.evidence import Parameters

SUBJECTS: dict[str, Callable[[ChunkedReader, Parameters], Awaitable[CitingAnswer]]] = {
    "check": questions.check,
    "why": questions.why,
    "who": questions.who,
    "what": questions.what,
    "spans": periods.spans,
    "diff": periods.diff,
    "holdings": questions.holdings,
    "public": questions.public,
    "unmanaged": questions.unmanaged,
    "violations": periods.violations,
    "review": reviews.review,
    "leavers": leavers.leavers,
}


async def answer_to(context: QueryContext, subject: str, parameters: Parameters) -> CitingAnswer:
    """Answer by the entries up to the context's `known_at`. Without `at`, that is all that had happened."""
    reader = ChunkedReader(context, await context.viewpoint(parameters.get("at")))
    return await SUBJECTS[subject](reader, parameters)
