"""Importing events and other systems' dumps into a ledger."""
