"""Proving that a log is intact, noticing when it is not, and getting it back."""
