"""Tables derived from the log. Any of them can be thrown away and built again."""
