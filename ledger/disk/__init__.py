"""A large ledger's state on a process's own disk, in SQLite, so that memory does not follow the ledger."""
