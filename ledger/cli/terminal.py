"""Output for people and for scripts. Users' text never reaches a terminal as a control sequence."""

import io
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager

import msgspec
from rich.cells import cell_len
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TextColumn, TimeRemainingColumn

from ledger.cli.labels import labels
from ledger.disk.spill import SpillList, in_batches
from ledger.model.invisible import as_json_escape, spelled_out

_ROWS_AT_ONCE = 5000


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
    print(printable_json(value), flush=True)


def print_long_json(fields: Mapping[str, object]) -> None:
    """Print an object as one line of JSON. A value that is an iterator becomes an array, a part at a time."""
    print("{", end="")
    for index, (name, value) in enumerate(fields.items()):
        print("," * bool(index) + printable_json(name), end=":")
        if isinstance(value, Iterator):
            print("[", end="")
            for number, some in enumerate(in_batches(value, _ROWS_AT_ONCE)):
                print("," * bool(number) + printable_json(some)[1:-1], end="")
            print("]", end="")
        else:
            print(printable_json(value), end="")
    print("}", flush=True)


def printable_json(value: object) -> str:
    return printable(msgspec.json.encode(value).decode())


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print aligned columns. No cell is wrapped or cut, so that an id can be copied or searched for.

    If any users or groups in it have display names, a last column has those.
    """
    top = [name.upper() for name in (*header, "name")]
    lines = SpillList[list[str]](list[str], [top])
    widths = list(map(cell_len, top))
    shown = len(header)
    for some in in_batches(rows, _ROWS_AT_ONCE):
        names = labels().names(cell for row in some for cell in row)
        shown = len(top) if names else shown
        for row in some:
            cells = (*row, ", ".join(names[id] for id in map(str, row) if id in names))
            line = ["" if cell is None else printable(str(cell)) for cell in cells]
            widths = [max(width, cell_len(cell)) for width, cell in zip(widths, line, strict=True)]
            lines.append(line)
    for line in lines:
        padded = (
            cell + " " * (width - cell_len(cell)) for cell, width in zip(line, widths[:shown], strict=False)
        )
        print("  ".join(padded).rstrip())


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
