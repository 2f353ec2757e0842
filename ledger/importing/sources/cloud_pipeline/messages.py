"""Cloud Pipeline: the lines of security.json and the entries of POST /log/filter.

What changed is only in the text of `message`. The patterns follow GrantPermissionManager.java and
messages.properties, misspellings included.
"""

import re
from collections.abc import Iterator
from datetime import datetime
from typing import Any, NamedTuple

from msgspec import Struct, field

from ledger.importing.context import derived_id
from ledger.importing.diagnostics import Diagnostics, SourceLocation, located
from ledger.importing.merging.feed import parse_timestamp
from ledger.importing.sources.cloud_pipeline.records import Replies, principal_of
from ledger.model.decoding import convert
from ledger.model.errors import Invalid
from ledger.model.names import SYSTEM

_ENTITY = r"class=(?P<class>\w+) id=(?P<id>\d{1,19})"
_SID = r"name=(?P<sid>\S.*?) isPrincipal=(?P<is_user>true|false)"
_NUMBER = r"\d[\d,.\s]*"  # MessageFormat groups its digits.
_LIST = r"(?P<ids>[\d,\s]*)"
# How each message begins, and the rest. An object's name is free text, so it is read greedily.
_FORMS = {
    "grant": (
        r"Granting permissions\.",
        rf" Entity: {_ENTITY}, name=.*, permission: [\w,]* ?\(mask: (?P<mask>\d{{1,3}})\)\. Sid: {_SID}",
    ),
    "revoke": ("Deleting permissions for sid:", rf" {_SID}\. Entity: {_ENTITY}"),
    "revoke_all": (r"Deleting all permissions\.", f" Entity: {_ENTITY}"),
    "lock": (r"Locking \(set NO_", rf"[\w ]+\)\. Entity: {_ENTITY}"),
    "unlock": (r"Unlocking \(delete NO_", rf"[\w ]+\)\. Entity: {_ENTITY}"),
    "change_owner": ("Change owner to:", r" (?P<sid>\S.*)\. Entity=(?P<class>\w+) id=(?P<id>\d{1,19})"),
    "assign": (r"Assi(?:ng|gn) role\.", f" RoleId=(?P<role>{_NUMBER}) UserIds={_LIST}"),
    "unassign": (r"Unassi(?:ng|gn) role\.", f" RoleId=(?P<role>{_NUMBER}) UserIds={_LIST}"),
    "set_roles": (r"Update user roles\.", f" User id: (?P<user>{_NUMBER}) roles id:{_LIST}"),
    "delete_user": ("Delete user with name:", rf" (?P<sid>\S.*) id: (?P<user>{_NUMBER})"),
    "block": (
        r"Update user blocking status\.",
        rf" User id={_NUMBER} Blocking status=(?P<blocked>true|false)",
    ),
}
_BEGINNING = re.compile(
    "|".join(f"(?P<{name}>{start})" for name, (start, _) in _FORMS.items()), re.IGNORECASE
)
_WHOLE = {name: re.compile(start + rest, re.IGNORECASE | re.DOTALL) for name, (start, rest) in _FORMS.items()}
_NOBODY = ("NOTAUTHORIZED", "ANONYMOUS")  # The server, acting for no user.


class _LogRecord(Struct, rename="camel"):
    message: str
    user: str | None = None
    timestamp: str | int | None = None
    message_timestamp: str | int | None = None  # In UTC, though it does not say so.
    event_id: int = 0
    type: str | None = None
    topic: str | None = field(name="log_context", default=None)


class SecurityMessage(NamedTuple):
    location: SourceLocation
    time: datetime
    order: int
    actor: str
    form: str
    match: re.Match[str]

    @property
    def key(self) -> str:
        """Its id. The file has no `eventId`, so one entry is known again in either form."""
        return derived_id("cloud-pipeline", self.time, self.actor, self.match[0])

    @property
    def resource(self) -> str:
        return f"{self.match['class'].upper()}:{self.match['id']}"

    @property
    def principal(self) -> str:
        return principal_of(
            self.match["sid"], self.match.groupdict().get("is_user", "true").lower() == "true"
        )

    def number(self, group: str) -> int:
        return int(re.sub(r"\D", "", self.match[group])[:19])

    @property
    def numbers(self) -> list[int]:
        return [int(digits[:19]) for digits in re.findall(r"\d+", self.match["ids"])]


def read_messages(replies: Replies, diagnostics: Diagnostics) -> list[SecurityMessage]:
    """The messages that report a change, oldest first."""
    diagnostics.warn(
        "entries that match the filter are on pages that were not given",
        count=max(0, replies.log_total - len(replies.log)),
    )
    messages: list[SecurityMessage] = []
    for location, record in replies.log:
        with located(location):
            messages += _message(location, record, diagnostics)
    return sorted(messages, key=lambda message: (message.time, message.order))


def _message(
    location: SourceLocation, value: dict[str, Any], diagnostics: Diagnostics
) -> Iterator[SecurityMessage]:
    record = convert(value, _LogRecord, from_text=True)
    text = record.message.replace("\xa0", " ").strip()
    topic = (record.topic or record.type or "security").strip().lower()
    beginning = _BEGINNING.match(text)
    if topic != "security" or beginning is None:
        diagnostics.warn("skipped an entry that changes no permission", location)
        return
    form = beginning.lastgroup or ""
    if (match := _WHOLE[form].fullmatch(text)) is None:
        raise Invalid(
            f"begins as {beginning[0]!r}, and the rest is cut short or of another release", field="message"
        )
    if not (user := (record.user or "").strip()):
        raise Invalid("is missing", field="user")
    field = "timestamp" if record.message_timestamp is None else "messageTimestamp"
    time = parse_timestamp(field, record.message_timestamp or record.timestamp or "")
    actor = SYSTEM if user.upper() in _NOBODY else principal_of(user)
    yield SecurityMessage(location, time, record.event_id, actor, form, match)
