"""The six rule sets, one for each system."""
