"""Following a ledger, and sending its alerts to the receivers that the operator has named."""
