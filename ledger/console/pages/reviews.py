"""Access reviews: the list of them, and one's items with the forms that decide them."""

from dataclasses import replace
from typing import Any

from ledger.console.handlers import Form
from ledger.console.moments import Moment, moment
from ledger.console.page_context import CsvRows, Page, PageContext, TemplateValues
from ledger.exporting.review_items import ITEM_COLUMNS, item_cells
from ledger.model.decoding import convert
from ledger.model.errors import Conflict, Invalid
from ledger.model.names import quoted
from ledger.service.restating.viewpoint import Viewpoint
from ledger.service.reviews import deciding, reading, revoking
from ledger.service.reviews.reading import LoadedReview
from ledger.wire.names import Term
from ledger.wire.reviews import ItemFilter, NewDecision, NewReview, NewRevocations, NewSignOff

LISTED_REVIEWS = 20


async def show_list(ctx: PageContext) -> TemplateValues:
    context = ctx.query_context
    page = await reading.reviews(context, limit=LISTED_REVIEWS, cursor=ctx.parameters.get("cursor"))
    return {"page": page, "may_open": context.caller.has("review") and reading.sees_every_review(context)}


async def open_review(ctx: PageContext, form: Form) -> str:
    context = ctx.query_context
    under = form.get("under") and await ctx.phonebook.resolve("under", Term(form["under"], "resource"))
    when = await moment(context, "As of", form.get("as_of") or None)
    typed = filter(None, map(str.strip, form.get("reviewers", "").split(",")))
    new = NewReview(
        name=form.get("name", ""),
        under=under or None,
        at=when and (when.viewpoint.time.isoformat() if when.viewpoint.time else when.viewpoint.position),
        reviewers=tuple([await _user(ctx, "reviewers", each) for each in typed]),
    )
    return ctx.url("reviews/items", review=(await deciding.open_review(context, new)).number)


async def show_items(ctx: PageContext) -> TemplateValues:
    context, caller = ctx.query_context, ctx.query_context.caller
    loaded = await LoadedReview.load(context, _number(ctx))
    matching = [item for _, item in await loaded.matching(_filter(ctx))]
    listing = ctx.paginate(matching)
    review = await reading.summary(context, loaded.record)
    then = Moment(Viewpoint(review.at), None, is_entry=True)
    acts = bool(caller.user or caller.person) or caller.as_system or caller.has("admin")
    return {
        "review": review,
        "listing": listing,
        "items": await loaded.presented(listing.items),
        "undecided": sum(item.grant.key not in loaded.record.decisions for item in matching),
        "then": replace(ctx, parameters={"at": str(review.at)}, past=then),
        "may_decide": caller.has("review") and review.signed_off is None,
        "may_carry_out": caller.has("review") and caller.has("submit") and acts,
    }


async def table_of_items(ctx: PageContext) -> CsvRows:
    loaded = await LoadedReview.load(ctx.query_context, _number(ctx))
    wanted = _filter(ctx)
    yield [ITEM_COLUMNS]
    async for items in loaded.each_item(wanted):
        yield map(item_cells, items)


async def act(ctx: PageContext, form: Form) -> str:
    """Do what the button says: `sign-off`, `carry-out`, or a decision and `ticked`, `rest` or an id."""
    context, number = ctx.query_context, _number(ctx)
    verb, _, which = form.get("do", "").partition(" ")
    back = ctx.current_url(page=ctx.parameters.get("page"))
    fields: dict[str, Any] = {"note": form.get("note"), "seen": form.get("seen", "0")}
    if verb == "sign-off":
        await deciding.sign_off(context, number, convert(fields, NewSignOff, from_text=True))
    elif verb == "carry-out":
        await _carry_out(ctx, form)
    else:
        if which == "rest":
            fields["matching"] = _filter(ctx)
        elif which != "ticked":
            fields["items"] = [which]
            back += f"#item-{which}"
        elif not fields.setdefault("items", form.getall("item", [])):
            raise Invalid("no item is ticked")
        await deciding.decide(
            context, number, convert(fields | {"decision": verb}, NewDecision, from_text=True)
        )
    return back


async def _carry_out(ctx: PageContext, form: Form) -> None:
    new_owner = form.get("new_owner") and await _user(ctx, "new_owner", form["new_owner"])
    new = NewRevocations(new_owner=new_owner or None)
    done = (await revoking.carry_out(ctx.query_context, _number(ctx), new)).revocations
    if left := [each for each in done if each.failure]:
        causes = (
            f"The {e.kind} of {quoted(e.principal)} ({quoted(e.resource)}): {e.failure}." for e in left[:5]
        )
        raise Conflict(f"{len(done) - len(left):,} carried out, and {len(left):,} not. {' '.join(causes)}")


async def _user(ctx: PageContext, field: str, typed: str) -> str:
    id = await ctx.phonebook.resolve(field, Term(typed))
    return id if ":" in id else f"user:{id}"


def _number(ctx: PageContext) -> int:
    return reading.review_number(ctx.required("review"))


def _filter(ctx: PageContext) -> ItemFilter:
    given = {field: ctx.parameters[field] for field in ("show", "kind") if field in ctx.parameters}
    return convert(given | {"text": ctx.text}, ItemFilter)


PAGES = [
    Page("reviews", "reviews.html", "cursor under", show_list),
    Page("reviews/items", "review_items.html", "review show kind q page", show_items, table_of_items),
]
ACTIONS = list(zip(PAGES, (open_review, act), strict=True))
