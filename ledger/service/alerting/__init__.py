"""Finding the entries that are worth an alert. Sending alerts is left to `ledger.watching`."""
