"""Making evidence of the leavers report, from the list itself."""

import msgspec

from ledger.exporting.leavers import STATUS_WORDS
from ledger.service.evidence.making import Download, make_evidence
from ledger.service.leavers.report import identify, times_of_leaving, viewpoint_of_report
from ledger.service.queries.engine.context import QueryContext
from ledger.wire.leavers import LeaverList


async def leavers_evidence(
    context: QueryContext, listed: LeaverList, *, at: str | None = None, names: bool = False
) -> Download:
    """Make and sign the file. It holds none of the list's names, since no erasure would reach them."""
    context.visibility.require_everything()
    findings = await identify(context, listed.people, await times_of_leaving(listed))
    people = [
        (each.user or f"line {each.leaver.line or number} {STATUS_WORDS[each.status]}", each.left_at)
        for number, each in enumerate(findings, 1)
    ]
    viewpoint = await viewpoint_of_report(context, at)
    parameters = {
        "people": msgspec.json.format(msgspec.json.encode(people), indent=0).decode(),
        "at": msgspec.to_builtins(viewpoint.time),
    }
    return await make_evidence(context.knowing(viewpoint.known_at), "leavers", parameters, names=names)
