"""Output for people and for scripts. Users' text never reaches a terminal as a control sequence."""

import io
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

import msgspec
from rich.cells import cell_len
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TextColumn, TimeRemainingColumn

from ledger.cli.labels import labels
from ledger.model.invisible import as_json_escape, spelled_out


def printable(text: str, *, keep_lines: bool = False) -> str:
    """Spell each control or invisible character of the text as a JSON escape."""
    return spelled_out(text, as_json_escape, keep="\n" if keep_lines else "")


def write_utf8() -> None:
    """Make output UTF-8 whatever the locale says, as JSON is, so that no name can fail to print."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors=stream.errors)


def remark(text: str) -> None:
    """Print a line on standard error, apart from the answer."""
    print(printable(text), file=sys.stderr)


def warn(text: str) -> None:
    remark(f"warning: {text}")


def print_json(value: object) -> None:
    """Print one line of JSON."""
    print(printable(msgspec.json.encode(value).decode()), flush=True)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print aligned columns. No cell is wrapped or cut, so that an id can be copied or searched for.

    If any users or groups in it have display names, a last column has those.
    """
    table = list(rows)
    names = labels().names(cell for row in table for cell in row)
    if names:
        header = (*header, "name")
        table = [(*row, ", ".join(names[id] for id in map(str, row) if id in names)) for row in table]
    lines = [[name.upper() for name in header]]
    lines += (["" if cell is None else printable(str(cell)) for cell in row] for row in table)
    widths = [max(cell_len(cell) for cell in column) for column in zip(*lines, strict=True)]
    for line in lines:
        print(
            "  ".join(
                cell + " " * (width - cell_len(cell)) for cell, width in zip(line, widths, strict=True)
            ).rstrip()
        )


def progress_bar() -> Progress:
    """Make a bar on standard error, shown only if that is a terminal."""
    console = Console(stderr=True)
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeRemainingColumn(),
    )
    return Progress(*columns, console=console, transient=True, disable=not console.is_terminal)


@contextmanager
def progress_callback() -> Iterator[Callable[[str, int, int | None], None]]:
    """Yield a function of a stage's name, its count so far and its total, which draws the stage's bar."""
    with progress_bar() as bar:
        tasks: dict[str, TaskID] = {}

        def show(stage: str, done: int, total: int | None) -> None:
            if stage not in tasks:
                if tasks:
                    bar.remove_task(tasks.popitem()[1])
                tasks[stage] = bar.add_task(stage, total=total)
            bar.update(tasks[stage], completed=done, total=total)

        show("starting", 0, None)
        yield show
