"""Display names and aliases, which live outside the log so that they can be erased."""
