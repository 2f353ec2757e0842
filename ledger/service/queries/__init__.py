"""Every read of a ledger, as the API and the console both make it."""
