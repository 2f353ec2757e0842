"""Importing events and other systems' dumps into a ledger. `import_files` does all of it."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ledger.importing.pipeline import import_files

__all__ = ["import_files"]


def __getattr__(name: str) -> object:
    """Load the pipeline on first use: every command imports `options`, and need not wait for the rest."""
    if name != "import_files":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from ledger.importing.pipeline import import_files

    return import_files
