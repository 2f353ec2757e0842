"""What the flags of `import` choose between. It is apart from the importers so that `--help` is quick."""

from enum import StrEnum
from typing import Literal

DateOrder = Literal["dmy", "mdy"]
# What a dump speaks for: all that it can, the ACLs and groups that it lists, or only its own rows.
Covers = Literal["all", "listed", "rows"]


class Format(StrEnum):
    """What an input can be. A system's format has the name of its rule set."""

    JSON = "json"
    JSONL = "jsonl"
    CSV = "csv"
    TABLES = "tables"
    IRODS = "irods"
    ARVADOS = "arvados"
    CEDAR = "cedar"
    CLOUD_PIPELINE = "cloud-pipeline"
    ENONIC = "enonic"

    @property
    def holds_events(self) -> bool:
        return self in (Format.JSON, Format.JSONL, Format.CSV)
