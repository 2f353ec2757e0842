"""A bookkeeping application. Like many, it has a package called `ledger`."""
