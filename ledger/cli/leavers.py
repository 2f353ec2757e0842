"""`leavers`: what the people on a personnel office's list held and did after their last day."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from ledger.cli.app import DataDirFlag, HelpSection, JsonFlag, app
from ledger.cli.late import KnownAtFlag, remarking
from ledger.cli.remote import AtFlag, LedgerArgument, TokenFlag, UrlFlag, connect, point
from ledger.cli.terminal import print_json, print_table, printable, remark
from ledger.exporting import leavers as told
from ledger.importing.options import DateOrder
from ledger.model.errors import Invalid
from ledger.wire.leavers import LeaverFinding, LeaverFindings, LeaverList


@app.command(rich_help_panel=HelpSection.AUDIT)
def leavers(
    name: LedgerArgument,
    file: Annotated[str, typer.Argument(metavar="FILE", help="CSV, TSV or .xlsx; - for standard input.")],
    person: Annotated[
        list[str] | None, typer.Option(metavar="HEADING", help="A column that names people. Repeatable.")
    ] = None,
    last_day: Annotated[str | None, typer.Option(metavar="HEADING", help="The column of last days.")] = None,
    timezone: Annotated[str, typer.Option(metavar="ZONE", help="Where a last day ends.")] = "UTC",
    date_order: Annotated[DateOrder | None, typer.Option(help="For dates such as 01/02/2026.")] = None,
    encoding: Annotated[str | None, typer.Option(metavar="NAME", help="If it cannot be told.")] = None,
    at: AtFlag = None,
    known_at: KnownAtFlag = None,
    csv: Annotated[bool, typer.Option("--csv", help="Print CSV, for a spreadsheet.")] = False,
    evidence: Annotated[
        Path | None, typer.Option(metavar="FILE", dir_okay=False, help="Also write a signed evidence file.")
    ] = None,
    json: JsonFlag = False,
    url: UrlFlag = None,
    token: TokenFlag = None,
    data_dir: DataDirFlag = None,
) -> None:
    """Check a list of leavers: who still has access, who had it after leaving, and who acted."""
    from ledger.importing.input.files import files_at
    from ledger.importing.leaver_lists import ListOptions, read_leavers

    if len(files := files_at(file)) != 1:
        raise Invalid(f"holds {len(files):,} files; give one list", field=file)
    listed, remarks = read_leavers(
        files[0], ListOptions(person or (), last_day, timezone, date_order, encoding)
    )
    for each in (*remarks, f"A last day ends at midnight in {timezone}."):
        remark(each)
    when = point("--at", at)
    with connect(url, token, data_dir) as client, remarking(client.ledger(name), {"--at": when}) as ledger:
        query = {"at": when, "known_at": known_at}
        if evidence is not None:  # The file and the table must be of one moment.
            moment = ledger.request("POST", "report/leavers", LeaverFindings, query, LeaverList([]))
            when, known_at = moment.checked_at, moment.known_at
            query = {"at": when, "known_at": known_at}
            evidence.write_bytes(ledger.request("POST", "evidence/leavers", bytes, query, listed))
            remark(f"Wrote {evidence}. It verifies with --vkey {ledger.info().vkey}")
        findings = list(ledger.leavers(listed.people, timezone=timezone, at=when, known_at=known_at))
    if json:
        print_json({"findings": findings})
    elif csv:
        for line in told.leavers_csv(findings):
            sys.stdout.write(printable(line.removesuffix("\r\n")) + "\r\n" if sys.stdout.isatty() else line)
    else:
        header = "person", "last day", "user", "status", "access for", "resources", "acts", "remarks"
        print_table(header, map(_row, told.by_urgency(findings)))
        totals = told.totals(findings)
        remark(
            "; ".join(f"{words}: {totals[key]:,}" for key, words in told.STATUS_WORDS.items() if totals[key])
        )


def _row(finding: LeaverFinding) -> tuple[object, ...]:
    remarks = [
        *["An admin."] * finding.is_admin,
        *([f"Perhaps {' or '.join(finding.candidates)}."] if finding.candidates else ()),
        *([f"Deleted on {finding.deleted_at.date()}."] if finding.deleted_at else ()),
        *finding.remarks,
    ]
    return (
        finding.leaver.names[0],
        finding.leaver.last_day,
        finding.user,
        told.STATUS_WORDS[finding.status],
        told.duration(finding.overstay_seconds) if finding.overstays else None,
        told.counted_resources(finding) if finding.resources else None,
        told.counted_acts(finding) if finding.acts else None,
        " ".join(remarks),
    )
