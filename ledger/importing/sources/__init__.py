"""One importer for each source of events."""
