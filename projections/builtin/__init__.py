"""The projections that every ledger has."""
