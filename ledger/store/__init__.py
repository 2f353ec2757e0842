"""PostgreSQL: the log, its guards, migrations and the embedded server."""
