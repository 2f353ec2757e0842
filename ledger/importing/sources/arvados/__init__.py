"""Importing from Arvados: its lists and its log."""
