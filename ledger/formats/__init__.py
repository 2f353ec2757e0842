"""Other systems' formats, in and out. Nothing here needs a database, a server or a rule set."""
