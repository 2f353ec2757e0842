"""The application's own tests. BOOKS_DATABASE names a database that has the outbox."""

import os
import subprocess
import uuid

import psycopg
import pytest
from ledger.audit import readers
from ledger.books import Books

pytestmark = pytest.mark.acl_ledger(mode="record")


@pytest.fixture
def db():
    """A connection with an empty schema of its own."""
    with psycopg.connect(os.environ["BOOKS_DATABASE"], autocommit=True) as db:
        schema = f"test_{uuid.uuid4().hex}"
        db.execute(f"CREATE SCHEMA {schema}; SET search_path = {schema}")
        yield db
        db.execute(f"DROP SCHEMA {schema} CASCADE")


@pytest.fixture
def books(db, fresh_ledger):
    books = Books(db, fresh_ledger.name)
    books.create_tables()
    return books


@pytest.fixture
def deliver(acl_ledger_service, fresh_ledger):
    """Runs the relay until the outbox is empty. It fails if an event is invalid."""
    env = os.environ | {
        "ACL_LEDGER_URL": acl_ledger_service.url,
        "ACL_LEDGER_TOKEN": acl_ledger_service.token,
        "ACL_LEDGER_OUTBOX": os.environ["BOOKS_DATABASE"],
    }
    return lambda: subprocess.run(["acl-ledger", "relay", fresh_ledger.name, "--once"], env=env, check=True)


def test_a_leaver_is_remembered_as_a_reader(db, books, deliver, fresh_ledger):
    books.open("user:ann", "payroll")
    books.share("user:ann", "payroll", "group:finance", "read")
    books.join("group:finance", "user:bob")
    (before_leaving,) = db.execute("SELECT clock_timestamp()").fetchone()
    books.leave("group:finance", "user:bob")
    deliver()
    assert readers(fresh_ledger, "payroll") == ["user:ann"]
    assert readers(fresh_ledger, "payroll", before_leaving) == ["user:ann", "user:bob"]


def test_a_change_that_is_rolled_back_is_not_recorded(db, books, deliver, fresh_ledger):
    books.open("user:ann", "payroll")
    with db.transaction(force_rollback=True):
        books.share("user:ann", "payroll", "user:eve", "read")
    deliver()
    assert [item.type for item in fresh_ledger.events()] == ["ledger.created", "resource.created"]
