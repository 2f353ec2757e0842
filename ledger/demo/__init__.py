"""The example that `acl-ledger demo` loads."""
