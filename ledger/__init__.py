"""An append-only, verifiable audit ledger for permissions."""
