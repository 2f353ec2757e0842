"""Usage: python -m ledger COMMAND ARGUMENT...

COMMAND is a method of `Books`, or `readers`. See README.md.
"""

import os
import sys

import psycopg
from acl_ledger import Client

from ledger.audit import readers
from ledger.books import Books

AUDIT_LEDGER = os.environ.get("BOOKS_LEDGER", "books")

match sys.argv[1:]:
    case ["readers", *arguments]:
        with Client(os.environ["ACL_LEDGER_URL"], os.environ["ACL_LEDGER_TOKEN"]) as client:
            print(*readers(client.ledger(AUDIT_LEDGER), *arguments), sep="\n")
    case [command, *arguments] if not command.startswith("_") and hasattr(Books, command):
        with psycopg.connect(os.environ["BOOKS_DATABASE"], autocommit=True) as db:
            getattr(Books(db, AUDIT_LEDGER), command)(*arguments)
    case _:
        sys.exit(__doc__)
