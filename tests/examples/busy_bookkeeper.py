"""Usage: busy_bookkeeper.py DATABASE LEDGER SEED. Makes clashing changes, until it is killed."""

import random
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import psycopg
from ledger.books import Books

BOOKS = ["payroll", "travel", "taxes"]
USERS = ["user:ann", "user:bob", "user:cy"]
TEAMS = ["group:finance", "group:audit"]
MAX_TRANSACTIONS = 5000


def change_something(books, chance):
    user, book = chance.choice(USERS), chance.choice(BOOKS)
    share = user, book, chance.choice(USERS + TEAMS), chance.choice(["read", "write"])
    membership = chance.choice(TEAMS), user
    choices = [
        *[(books.share, share), (books.unshare, share)] * 10,
        *[(books.join, membership), (books.leave, membership), (books.open, (user, book))] * 3,
        (books.close, (user, book)),
    ]
    change, arguments = chance.choice(choices)
    change(*arguments)


def work(url, ledger, seed):
    chance = random.Random(seed)
    with psycopg.connect(url, autocommit=True) as db:
        books = Books(db, ledger)
        for _ in range(MAX_TRANSACTIONS):
            clashes = suppress(psycopg.errors.ForeignKeyViolation, psycopg.errors.DeadlockDetected)
            with clashes, db.transaction(force_rollback=chance.random() < 0.1):
                for _ in range(chance.randint(1, 3)):
                    change_something(books, chance)
                time.sleep(chance.choice([0.02] * 20 + [0.3]))  # Now and then, a slow commit.


if __name__ == "__main__":
    url, ledger, seed = sys.argv[1:]
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda number: work(url, ledger, f"{seed}/{number}"), range(3)))
