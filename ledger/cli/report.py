"""`report`: an access review, at any date."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal, get_args

import typer

from ledger.cli.app import DataDirFlag, HelpSection, JsonFlag, app
from ledger.cli.audit import PrincipalFlag, UnderFlag
from ledger.cli.flags import remark_if_ignored
from ledger.cli.labels import labels
from ledger.cli.late import KnownAtFlag, exact, remarking
from ledger.cli.remote import (
    AtFlag,
    LedgerArgument,
    TokenFlag,
    UrlFlag,
    as_user,
    connect,
    moment,
    point,
    shown_time,
)
from ledger.cli.terminal import print_json, print_table, printable, remark
from ledger.exporting.sentences import sentence
from ledger.model.errors import Forbidden
from ledger.model.points import Point
from ledger.wire.audit import Holdings, PublicResources, UnmanagedResources
from ledger.wire.history import Events, Item
from ledger.wire.questions import Step

Section = Literal["holdings", "public", "unmanaged", "violations"]
Page = Holdings | PublicResources | UnmanagedResources | Events

# The type of a section's pages, and the field that holds their items.
_PAGES: dict[Section, tuple[Any, str]] = {
    "holdings": (Holdings, "holdings"),
    "public": (PublicResources, "public"),
    "unmanaged": (UnmanagedResources, "unmanaged"),
    "violations": (Events, "events"),
}


@app.command(rich_help_panel=HelpSection.AUDIT)
def report(
    name: LedgerArgument,
    under: UnderFlag = None,
    at: AtFlag = None,
    known_at: KnownAtFlag = None,
    section: Annotated[Section | None, typer.Option("--section", help="Only this section.")] = None,
    action: Annotated[
        str | None,
        typer.Option(
            "--action", metavar="ACTION", help="Only this action. [default: every right, and share]"
        ),
    ] = None,
    principal: PrincipalFlag = None,
    since: Annotated[
        str | None, typer.Option("--since", metavar="WHEN", help="Only violations from this time or date on.")
    ] = None,
    json: JsonFlag = False,
    url: UrlFlag = None,
    token: TokenFlag = None,
    data_dir: DataDirFlag = None,
) -> None:
    """Review access: who holds what and how, what is public or unmanaged, and who broke the rules."""
    when = point("--at", at)
    filters: dict[Section, dict[str, Any]] = {
        "holdings": {"action": action, "principal": principal and as_user(principal)},
        "public": {"action": action},
        "unmanaged": {},
        "violations": {"since": moment("--since", since, start=True)},
    }
    _remark_on_filters(filters, section)
    sections: dict[Section, Page | None] = {}
    with connect(url, token, data_dir) as client, remarking(client.ledger(name), {"--at": when}) as ledger:
        viewpoint = {"at": when, "known_at": known_at}
        for each in [section] if section else get_args(Section):
            page_type, field = _PAGES[each]
            query = {"under": under, **viewpoint}
            if each == "violations" and when is None and viewpoint["at"] is not None:
                # At a position they would be as they were logged, and not as they are judged now.
                query |= {"at": None, "known_at": viewpoint["at"]}
            try:
                whole, *rest = ledger.pages(f"report/{each}", page_type, query | filters[each])
            except Forbidden:
                if each != "unmanaged" or section:
                    raise
                sections[each] = None
                continue
            getattr(whole, field).extend(item for page in rest for item in getattr(page, field))
            sections[each] = whole
            whole.next = None
            # The first section fixes the viewpoint of the rest.
            viewpoint |= {"at": whole.position} if whole.known_at is None else {"known_at": whole.known_at}
    if json:
        print_json(sections)
    else:
        for number, page in enumerate(sections.values()):
            print(end="\n" * (number > 0))
            _print_section(page, when)


def _makers(steps: list[Step]) -> str:
    """Say who made each step of a route and on which day, from the user on."""
    links = (step for step in steps if step.rule in ("member", "admin", "allow", "owner", "hidden"))
    return " > ".join(f"{step.actor} {step.effective_at:%Y-%m-%d}" if step.actor else "-" for step in links)


def _remark_on_filters(filters: dict[Section, dict[str, Any]], section: Section | None) -> None:
    """Say which sections each filter narrows, unless that is all that are shown."""
    given = dict.fromkeys(name for each in filters.values() for name, value in each.items() if value)
    for name in given:
        narrowed = " and ".join(each for each in filters if name in filters[each])
        if section is None:
            remark(f"--{name} narrows only {narrowed}.")
        else:
            remark_if_ignored(f"--{name}", name, applies=name in filters[section], to=narrowed)


def _print_section(page: Page | None, when: Point | None) -> None:
    match page:
        case Holdings():
            _print_titled_table(
                f"Who holds what, {_viewpoint(page, when)}",
                ("resource", "user", "actions", "route", "each link made by"),
                [
                    (h.resource, h.user, " ".join(h.actions), h.route, _makers(h.because))
                    for h in page.holdings
                ],
            )
        case PublicResources():
            _print_titled_table(
                f"What is public, {_viewpoint(page, when)}",
                ("resource", "open to", "actions"),
                [(p.resource, p.open_to, " ".join(p.actions)) for p in page.public],
            )
        case UnmanagedResources():
            _print_titled_table(
                f"Where no user has {page.action}, leaving aside role:admin (members: {page.admins:,})",
                ("resource", "kind", "owner"),
                [(u.resource, u.kind, u.owner) for u in page.unmanaged],
            )
        case Events():
            header = "position", "time", "outcome", "what happened"
            _print_titled_table("Flagged and refused events", header, list(map(_violation, page.events)))
        case None:
            print("What nobody can manage is not shown to a token that is bound to a user.")


def _viewpoint(page: Page, when: Point | None) -> str:
    if not page.restated:
        return f"at position {page.position}"
    known = f"as known at position {page.known_at}"
    return known if when is None else f"at {exact(when)}, {known}"


def _violation(item: Item) -> tuple[object, ...]:
    what = sentence(item, names=labels().of_items([item]))
    return item.position, shown_time(item.effective_at), f"{item.outcome}: {item.reason}", what


def _print_titled_table(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    print(printable(f"{title}:{'' if rows else ' nothing.'}"))
    if rows:
        print_table(header, rows)
