"""Enonic XP."""

from ledger.importing.sources.enonic.export import read
from ledger.importing.sources.enonic.nodes import is_export

__all__ = ["is_export", "read"]
