"""What the commands say about late events: `--known-at`, and remarks on what an answer rests on."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated

import msgspec
import typer

from ledger.cli.terminal import printable, remark
from ledger.model.names import quoted
from ledger.model.near_names import did_you_mean
from ledger.model.points import Point
from ledger.wire.ledgers import LedgerInfo
from ledger.wire.questions import Dated

if TYPE_CHECKING:
    from ledger.client import Ledger

KnownAtFlag = Annotated[
    int | None,
    typer.Option(
        "--known-at", min=0, metavar="POSITION", help="For a time: go only by the entries up to this one."
    ),
]
LateFlag = Annotated[bool, typer.Option("--late", help="Only entries that arrived late.")]


@contextmanager
def remarking(ledger: "Ledger", points: dict[str, Point | None]) -> Iterator["Ledger"]:
    """Give a ledger to ask, and afterwards remark on its answers. `points` are those asked about, by flag."""
    basis = Dated()
    yield ledger.noting(basis)
    remark_on(basis, points)


def remark_on(answer: Dated, points: dict[str, Point | None]) -> None:
    """Say on standard error which names are unknown, and if an answer is restated or pending."""
    for each in answer.unknown:
        suggestion = f" {did_you_mean(each.near)}" if each.near else ""
        remark(f"Unknown: the ledger has never seen {quoted(each.name)}.{suggestion}")
    if answer.restated:
        flags = [f"{flag} {exact(point)}" for flag, point in points.items() if point is not None]
        citation = " ".join([*flags, f"--known-at {answer.known_at}"])
        print(f"Restated: late events bear on this answer. To cite it, give {citation}", file=sys.stderr)
    if answer.pending:
        print("Pending: late events have yet to be worked into this answer.", file=sys.stderr)


def remark_on_ledgers(infos: Iterable[LedgerInfo]) -> None:
    """Say on standard error which ledgers are pending, and which disagree with their source."""
    for info in infos:
        name = printable(info.name)
        if info.pending:
            print(f"{name}: pending. Late events have yet to be worked into the present.", file=sys.stderr)
        if info.refusals:
            hint = f"The ledger and its source disagree: see `acl-ledger report {name} --section violations`"
            print(f"{name}: refusals: {info.refusals:,}. {hint}.", file=sys.stderr)


def exact(point: Point) -> str:
    """Spell a point so that a flag reads it back as the same."""
    return str(msgspec.to_builtins(point))
