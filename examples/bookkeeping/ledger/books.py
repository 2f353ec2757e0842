"""Books of account, and who may use them. Each change and its event are committed together, or not at all."""

from pathlib import Path

from psycopg import Connection
from psycopg.types.json import Jsonb

_SNAPSHOT = {
    "rights.csv": """
        SELECT id AS resource, 'book' AS kind, owner, principal, permission AS rights
        FROM books LEFT JOIN shares ON book = id
    """,
    "members.csv": 'SELECT team AS "group", member FROM members',
}


class Books:
    """The application's tables. `audit_ledger` names the ledger that records what happens to them."""

    def __init__(self, db: Connection, audit_ledger: str) -> None:
        self._db = db
        self._audit_ledger = audit_ledger

    def create_tables(self) -> None:
        self._db.execute(Path(__file__).with_name("schema.sql").read_bytes())

    def open(self, actor: str, book: str) -> None:
        self._change(
            "INSERT INTO books VALUES (%s, %s) ON CONFLICT DO NOTHING",
            (book, actor),
            {"type": "resource.created", "actor": actor, "resource": book, "kind": "book"},
        )

    def close(self, actor: str, book: str) -> None:
        self._change(
            "DELETE FROM books WHERE id = %s",
            (book,),
            {"type": "resource.deleted", "actor": actor, "resource": book},
        )

    def share(self, actor: str, book: str, principal: str, right: str) -> None:
        event = {"actor": actor, "resource": book, "principal": principal, "allow": [right]}
        self._change(
            "INSERT INTO shares VALUES (%s, %s, %s) ON CONFLICT DO NOTHING",
            (book, principal, right),
            {"type": "permission.granted", **event},
        )

    def unshare(self, actor: str, book: str, principal: str, right: str) -> None:
        event = {"actor": actor, "resource": book, "principal": principal, "rights": [right]}
        self._change(
            "DELETE FROM shares WHERE (book, principal, permission) = (%s, %s, %s)",
            (book, principal, right),
            {"type": "permission.revoked", **event},
        )

    # Teams come from the staff directory, so no user is the actor.

    def join(self, team: str, member: str) -> None:
        self._change(
            "INSERT INTO members VALUES (%s, %s) ON CONFLICT DO NOTHING",
            (team, member),
            {"type": "member.added", "actor": "system", "group": team, "member": member},
        )

    def leave(self, team: str, member: str) -> None:
        self._change(
            "DELETE FROM members WHERE (team, member) = (%s, %s)",
            (team, member),
            {"type": "member.removed", "actor": "system", "group": team, "member": member},
        )

    def export(self, directory: str) -> None:
        """Write the permissions of one moment as the two tables that `acl-ledger import` reads."""
        Path(directory).mkdir(exist_ok=True)
        with self._db.transaction(), self._db.cursor() as cursor:
            cursor.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
            for name, query in _SNAPSHOT.items():
                with cursor.copy(f"COPY ({query}) TO STDOUT (FORMAT csv, HEADER)") as rows:
                    Path(directory, name).write_bytes(b"".join(rows))

    def _change(self, sql: str, values: tuple[str, ...], event: dict[str, object]) -> None:
        """Run a statement, and emit its event if it changed a row."""
        with self._db.transaction():
            if self._db.execute(sql, values).rowcount:
                self._db.execute("SELECT acl_outbox.emit(%s, %s)", (self._audit_ledger, Jsonb(event)))
