"""Evidence of what a page shows, as a download."""

import msgspec

from ledger.console.moments import Moment, moment
from ledger.console.page_context import Page, PageContext, TemplateValues
from ledger.model.errors import NotFound
from ledger.service.evidence.making import make_evidence
from ledger.wire.evidence import FORMS

_OF_SUBJECTS = {name for form in FORMS.values() for name in (*form.required, *form.optional)}


async def file(ctx: PageContext, subject: str) -> tuple[str, bytes]:
    """Make the evidence for a subject. Points in time are read as on every page."""
    given = {name: value for name, value in ctx.parameters.items() if name in _OF_SUBJECTS}
    start = await moment(ctx.query_context, "From", given.get("from"), start=True)
    read = {"principal": ctx.principal("principal"), "from": _point(start), "at": _point(ctx.past)}
    parameters = {name: value for name, value in (given | read).items() if value is not None}
    return await make_evidence(ctx.query_context, subject, parameters, names="names" in ctx.parameters)


def _point(moment: Moment | None) -> str | None:
    if moment is None or (moment.time is None and not moment.is_entry):
        return None
    return str(moment.position if moment.is_entry else msgspec.to_builtins(moment.time))


async def _show(ctx: PageContext) -> TemplateValues:
    raise NotFound("there is no page here; evidence is a download")


PAGE = Page("evidence", "base.html", " ".join([*_OF_SUBJECTS, "names"]), _show)
