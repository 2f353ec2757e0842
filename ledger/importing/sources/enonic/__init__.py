"""Enonic XP."""
