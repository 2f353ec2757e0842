"""Importing from iRODS."""
