"""The leavers report. The list is posted, so that no name lands in a URL, and is not kept."""

import asyncio
from collections.abc import Mapping
from functools import partial
from typing import Any

import msgspec
from aiohttp import web

from ledger.console import handlers
from ledger.console.page_context import Page, PageContext, TemplateValues
from ledger.console.sessions import require_own_form
from ledger.exporting import leavers as told
from ledger.importing.input.files import MIB, File
from ledger.importing.leaver_lists import MAX_LIST_BYTES, ListOptions, read_leavers
from ledger.importing.options import DateOrder
from ledger.model.decoding import convert, decode
from ledger.model.errors import Invalid, TooLarge
from ledger.service.leavers.evidence import leavers_evidence
from ledger.service.leavers.report import leavers
from ledger.service.queries.holders import pages
from ledger.wire.leavers import LeaverFinding, LeaverList

MAX_SHOWN_FINDINGS = 500

_LABELS = {
    "--person": "“Column of people”",
    "--last-day": "“Column of last days”",
    "--timezone": "“Time zone”",
    "--encoding": "“Encoding”",
    "--date-order dmy or --date-order mdy": "“Dates”",
    "--date-order": "“Dates”",
}

_checked_list = msgspec.json.Decoder(LeaverList)


async def post_list(request: web.Request) -> web.Response:
    require_own_form(request)
    return await handlers.show(PAGE._replace(show=partial(_show_report, request)), request)


async def post_for_download(request: web.Request) -> web.Response:
    require_own_form(request)
    return await handlers.send_file(PAGE, partial(_download, request), request)


async def show_form(ctx: PageContext) -> TemplateValues:
    ctx.query_context.visibility.require_everything()
    return {"form": {}, "fault": None, "findings": None}


async def _show_report(request: web.Request, ctx: PageContext) -> TemplateValues:
    """Check the list that was posted. A fault in it is shown above the form, with what was typed."""
    values = await show_form(ctx)
    posted = await _posted(request)
    form = values["form"] = {key: value for key, value in posted.items() if isinstance(value, str)}
    try:
        listed, remarks = await asyncio.to_thread(read_leavers, _file(posted), _options(form))
    except Invalid as error:
        return values | {"fault": _for_form(str(error)), "status": error.status}
    findings, pinned = await _findings(ctx, listed)
    return values | {
        "findings": told.by_urgency(findings)[:MAX_SHOWN_FINDINGS],
        "count": len(findings),
        "totals": told.totals(findings),
        "remarks": list(map(_for_form, remarks)),
        "timezone": listed.timezone,
        "checked": msgspec.json.encode(listed).decode(),
        "pinned": pinned,
        "told": told,
    }


async def _download(request: web.Request, ctx: PageContext, suffix: str) -> tuple[str, bytes]:
    """Make the CSV or the evidence of the list that a report page has posted back."""
    checked = str((await _posted(request)).get("checked", ""))
    listed = decode(checked.encode(errors="replace"), _checked_list, "checked")
    if suffix == "zip":
        return await leavers_evidence(ctx.query_context, listed, at=_at(ctx))
    findings, pinned = await _findings(ctx, listed)
    name = f"{ctx.query_context.ledger.name}-leavers-known-at-{pinned['known_at']}.csv"
    return name, "".join(told.leavers_csv(findings)).encode("utf-8-sig")


def _at(ctx: PageContext) -> str | None:
    if ctx.past and ctx.past.is_entry:
        return str(ctx.past.position)
    return ctx.past.time.isoformat() if ctx.past and ctx.past.time else None


async def _findings(ctx: PageContext, listed: LeaverList) -> tuple[list[LeaverFinding], dict[str, object]]:
    """Return every finding, and the parameters that bring back the same ones."""
    context = ctx.query_context
    findings = []
    async for page in pages(context, partial(leavers, context, listed, at=_at(ctx))):
        findings += page.findings
    return findings, {"at": page.checked_at.isoformat(), "known_at": page.known_at}


async def _posted(request: web.Request) -> Mapping[str, Any]:
    """Read a form that may be far larger than the others. An upload is given as its name and its bytes."""
    try:
        form = await request.clone(client_max_size=MAX_LIST_BYTES + MIB).post()
    except web.HTTPRequestEntityTooLarge:
        raise TooLarge(f"the list is over the limit of {MAX_LIST_BYTES // MIB} MiB") from None
    except (ValueError, LookupError):
        raise Invalid("the form is not one that this page sends") from None
    fields: dict[str, Any] = dict(form)
    for key, value in form.items():
        if isinstance(value, web.FileField):
            with value.file:
                fields[key] = value.filename, value.file.read()
    return fields


def _file(posted: Mapping[str, Any]) -> File:
    upload = posted.get("file")
    text = str(posted.get("list", ""))
    if isinstance(upload, tuple) == bool(text.strip()):
        raise Invalid("choose a file or paste a list" + ", but not both" * bool(text.strip()))
    name, data = upload if isinstance(upload, tuple) else ("the list", text.encode("utf-8-sig", "replace"))
    return File(name, "", len(data), lambda: data)


def _options(form: Mapping[str, str]) -> ListOptions:
    given = {key: value.strip() for key, value in form.items() if value.strip()}
    return ListOptions(
        person=[given["person"]] if "person" in given else [],
        last_day=given.get("last_day"),
        timezone=given.get("timezone", "UTC"),
        date_order=convert(given.get("date_order"), DateOrder | None, "Dates"),  # type: ignore[arg-type]
        encoding=given.get("encoding"),
    )


def _for_form(message: str) -> str:
    """Name the form's fields in place of the command's flags."""
    for flag, label in _LABELS.items():
        message = message.replace(flag, label)
    return message.replace("pass “", "set “")


PAGE = Page("people/leavers", "leavers.html", "", show_form)
PAGES = [PAGE]
