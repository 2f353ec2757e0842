"""What happened, as against what arrived: a `record` log sorted by time, judged again and folded.

Nothing here talks to PostgreSQL or awaits. docs/reference/late-events.md describes the whole.
"""
