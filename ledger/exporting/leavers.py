"""The leavers report in words, and as a table."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import get_args

from ledger.exporting.spreadsheet import csv_lines
from ledger.wire.leavers import LeaverFinding, LeaverStatus

MAX_COUNTED_RESOURCES = 1000
MAX_COUNTED_ACTS = 100

STATUS_WORDS: dict[LeaverStatus, str] = {
    "has_access": "still has access",
    "acted": "acted after leaving",
    "had_access": "had access after leaving",
    "ambiguous": "matches several",
    "unmatched": "matches nobody",
    "not_left": "has not left yet",
    "clear": "clear",
}
COLUMNS = (
    "line",
    "person",
    "last_day",
    "left_at",
    "status",
    "user",
    "name",
    "admin",
    "groups",
    "resources",
    "days_with_access",
    "access_ended_at",
    "acts",
    "last_act_at",
    "deleted_at",
    "candidates",
    "remarks",
)


def by_urgency(findings: Iterable[LeaverFinding]) -> list[LeaverFinding]:
    """Sort by status, and then put admins and the longest overstay first."""
    rank = get_args(LeaverStatus).index
    return sorted(findings, key=lambda each: (rank(each.status), not each.is_admin, -each.overstay_seconds))


def totals(findings: Iterable[LeaverFinding]) -> Counter[LeaverStatus]:
    """Count each status. Whoever acted counts for that too, even if they still have access."""
    counts = Counter[LeaverStatus]()
    for each in findings:
        counts[each.status] += 1
        counts["acted"] += bool(each.acts) and each.status != "acted"
    return counts


def counted_resources(finding: LeaverFinding) -> str:
    return f"{finding.resource_count}{'+' * (finding.resource_count >= MAX_COUNTED_RESOURCES)}"


def counted_acts(finding: LeaverFinding) -> str:
    return f"{finding.act_count}{'+' * (finding.act_count >= MAX_COUNTED_ACTS)}"


def duration(seconds: int) -> str:
    """Tell a length of time in its largest unit that gives at least two, rounded down."""
    for unit, length in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds // length:,} {unit}"
    return "under 2 minutes"


def leavers_csv(findings: Iterable[LeaverFinding]) -> Iterator[str]:
    """Yield the lines of a CSV. Where nobody was checked, the figures are empty, and not 0."""
    return csv_lines(COLUMNS, (map(_cells(each).get, COLUMNS) for each in findings))


def _cells(finding: LeaverFinding) -> dict[str, object]:
    cells: dict[str, object] = {
        "line": finding.leaver.line,
        "person": " / ".join(finding.leaver.names),
        "last_day": finding.leaver.last_day,
        "left_at": finding.left_at,
        "status": finding.status,
        "user": finding.user,
        "name": finding.name,
        "candidates": finding.candidates or None,
        "remarks": " ".join(finding.remarks),
    }
    if finding.user is None or finding.status == "not_left":
        return cells
    return cells | {
        "admin": finding.is_admin,
        "groups": finding.groups or None,
        "resources": counted_resources(finding),
        "days_with_access": round(finding.overstay_seconds / 86_400, 2),
        "access_ended_at": finding.overstays[-1].ended_at if finding.overstays else None,
        "acts": counted_acts(finding),
        "last_act_at": max((act.occurred_at for act in finding.acts), default=None),
        "deleted_at": finding.deleted_at,
    }
