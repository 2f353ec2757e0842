"""Reading files, text, tables and dates, however they were saved."""
