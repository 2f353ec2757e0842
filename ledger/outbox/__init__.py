"""The outbox in an application's own database, and the relay that empties it. See docs/outbox.md."""
