"""Access reviews. They live in the log alone, and add nothing to a ledger's state."""
