"""The outbox in an application's database, and the relay that empties it. See docs/reference/outbox.md."""
