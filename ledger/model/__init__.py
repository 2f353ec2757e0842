"""Events, entries, state and the fold. Nothing here does I/O or knows a rule."""
