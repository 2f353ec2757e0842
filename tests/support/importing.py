"""Importing into a ledger in memory, as the command does into a service."""

import json
from typing import NamedTuple

import msgspec

from ledger.importing.detect import ImportSource
from ledger.importing.dry_run import DryRun
from ledger.importing.input.files import files_at
from ledger.importing.retries import rows_to_log


class Imported(NamedTuple):
    entries: list
    warnings: str
    repeats: int

    @property
    def events(self):
        """Each event in a few words: its type, then its own fields' values."""
        return [_in_short(entry.event) for entry in self.entries]


def import_into(ledger, path, format=None, **options):
    dry_run = DryRun(ledger.rules, ledger.mode)
    dry_run.load(ledger.entries)
    context = dry_run.context(**options)
    source = ImportSource(str(path), files_at(str(path)), format, context)
    with source.advising():
        events = source.events()
        if source.format.holds_events:
            events = rows_to_log(list(events), dry_run, context)
        simulated = list(dry_run.simulate(events, context.diagnostics))
    entries = [ledger.submit(parsed.event) for parsed, _ in simulated]
    return Imported(entries, "\n".join(context.diagnostics.warnings()), dry_run.repeats)


def write(path, content):
    """Save bytes, text or a JSON value."""
    if not isinstance(content, bytes):
        content = (content if isinstance(content, str) else json.dumps(content, indent=1)).encode()
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
    return path


def rows(ledger, resource):
    """The resource's ACL as `allowed rights` or `allowed rights -denied rights`, by principal."""
    acl = ledger.rules.acl(ledger.state, resource)
    return {key: " ".join([*row.allow, *(f"-{right}" for right in row.deny)]) for key, row in acl.items()}


def _in_short(event):
    fields = msgspec.to_builtins(event)
    words = []
    for field, value in fields.items():
        if field in ("acl", "allow", "rights"):
            words += (each if isinstance(each, str) else each["principal"] for each in value)
        elif field == "deny":
            words += (f"-{right}" for right in value)
        elif field not in ("actor", "id", "note", "occurred_at", "context"):
            words.append(value if isinstance(value, str) else f"{field}={value}")
    return " ".join(words)
