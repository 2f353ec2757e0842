"""Merging a system's audit log and its dumps into one history, in whatever order they are imported.

- `provenance_index` tells since when the ledger has known each fact, and from which kind of source.
- `inference` dates what an entry of a log rests on before that entry.
- `feed` puts a log's entries and a dump in order, for the systems that subclass `SystemLog`.
- `dump_precedence` keeps what a dump showed when older entries of a log arrive after it.
- `older_dumps` does the same when an older dump arrives after it.

The service's own part is `ledger.timeline.overtaken`.
"""
