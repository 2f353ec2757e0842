"""The messages of iRODS's audit plugin: one flat JSON object for each policy enforcement point.

Its keys come from the types of the operation's arguments. A second one of a type ends in `__2`.
"""

import base64
import re
from collections.abc import Iterator
from datetime import datetime
from typing import Any, NamedTuple

from ledger.importing.context import ImportContext, derived_id
from ledger.importing.diagnostics import SourceLocation, located
from ledger.importing.input.dates import parse_date
from ledger.importing.input.json_text import json_values
from ledger.importing.input.text import Document
from ledger.importing.sources.irods.catalogue import full_path
from ledger.model.decoding import convert
from ledger.model.errors import Invalid

_SIGN = re.compile(r'"rule_name"\s*:\s*"\w*pep_|"action"\s*:\s*"(START|STOP|END)"')
_TIME = re.compile(r'"(@timestamp|time_stamp)"\s*:')
_MARKS = re.compile(r"(?m)^__BEGIN_JSON__|__END_JSON__(?=\s*$)")  # Early releases wrap each message in these.
_SUCCEEDED = re.compile(r"\w*?pep_(\w+)_post")
_PRIVILEGED = "5"  # LOCAL_PRIV_USER_AUTH: the session of a rodsadmin of this zone.


class Message(NamedTuple):
    """An operation that succeeded."""

    location: SourceLocation
    operation: str
    time: datetime
    fields: dict[str, Any]

    def get(self, key: str) -> str | None:
        """Give a value. The plugin puts one that holds a quote under another key, in Base64."""
        if (encoded := self.fields.get(f"{key}_b64")) is None:
            return None if self.fields.get(key) is None else str(self.fields[key])
        try:
            return base64.b64decode(encoded, validate=True).decode()
        except (ValueError, TypeError):
            raise Invalid("is not UTF-8 text in Base64", field=f"{key}_b64") from None

    def text(self, key: str) -> str:
        if not (value := self.get(key)):
            raise Invalid(f"is missing from a message of {self.operation}", field=key)
        return value

    def path(self, key: str) -> str:
        return full_path(self.text(key), None, key)

    @property
    def actor(self) -> str:
        return f"user:{self.text('user_user_name')}#{self.text('user_rods_zone')}"

    @property
    def is_by_admin(self) -> bool:
        return self.get("user_auth_info_auth_flag") == _PRIVILEGED

    @property
    def context(self) -> dict[str, str] | None:
        """Where the request came from, and through whom. Other fields can hold passwords."""
        found = {key: value for key in ("hostname", "client_addr") if (value := self.get(key))}
        if (proxy := self.get("proxy_user_name")) and proxy != self.get("user_user_name"):
            found["proxy"] = proxy
        return found or None

    def id(self, *arguments: str) -> str:
        """Make an id that is the same in any copy of the message. The plugin gives it none."""
        values = [self.get(key) for key in ("hostname", "pid", *arguments)]
        return derived_id("irods", self.operation, self.time, *values)


def is_audit_log(document: Document) -> bool:
    start = document.start[:100_000]
    return bool(
        start.lstrip().startswith(("{", "[", "__BEGIN")) and _SIGN.search(start) and _TIME.search(start)
    )


def read_messages(document: Document, context: ImportContext) -> Iterator[Message]:
    for location, value in json_values(Document(document.file, _MARKS.sub("", document.text))):
        with located(location):
            fields = convert(value, dict[str, Any])
            if "rule_name" not in fields and "action" not in fields:
                raise Invalid("is missing, so this is no message of the audit plugin", field="rule_name")
            if succeeded := _SUCCEEDED.fullmatch(str(fields.get("rule_name")).strip().lower()):
                stamp = fields.get("@timestamp", fields.get("time_stamp", ""))
                yield Message(
                    location, succeeded[1], parse_date("@timestamp", str(stamp), context.zone), fields
                )
            else:
                skip(location, context)


def skip(location: SourceLocation, context: ImportContext) -> None:
    context.diagnostics.warn("skipped a message that reports no change of access", location)
