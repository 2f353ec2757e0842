"""What `acl-ledger demo` runs: its data, its node and the commands that it suggests."""
