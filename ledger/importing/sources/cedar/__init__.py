"""The CEDAR metadata workbench."""

from ledger.importing.sources.cedar.export import read
from ledger.importing.sources.cedar.nodes import is_export

__all__ = ["is_export", "read"]
