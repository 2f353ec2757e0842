"""EPAM Cloud Pipeline."""

from ledger.importing.sources.cloud_pipeline.records import is_reply
from ledger.importing.sources.cloud_pipeline.replies import read

__all__ = ["is_reply", "read"]
