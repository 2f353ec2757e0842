"""The tables of a state's file, and the SQL that reads each link."""

from typing import NamedTuple

from ledger.model.tiers import Link

FORMAT = 1  # Change it with the tables, or with any field of what they hold. Other formats are ignored.

TABLES = f"""
    PRAGMA user_version = {FORMAT};
    CREATE TABLE records (id TEXT NOT NULL UNIQUE, parent TEXT, owner TEXT, acl INTEGER, data BLOB NOT NULL);
    CREATE INDEX records_by_parent ON records (parent) WHERE parent IS NOT NULL;
    CREATE INDEX records_by_owner ON records (owner) WHERE owner IS NOT NULL;
    CREATE INDEX records_by_acl ON records (acl) WHERE acl IS NOT NULL;
    CREATE TABLE acls (acl INTEGER PRIMARY KEY AUTOINCREMENT, digest BLOB UNIQUE, data BLOB NOT NULL);
    CREATE TABLE grantees (principal TEXT, acl INTEGER, PRIMARY KEY (principal, acl)) WITHOUT ROWID;
    CREATE INDEX grantees_by_acl ON grantees (acl);
    CREATE TABLE links (link TEXT, key TEXT, item TEXT, value, PRIMARY KEY (link, key, item)) WITHOUT ROWID;
    CREATE TABLE registers (name TEXT PRIMARY KEY, data BLOB NOT NULL);

    -- The ACLs that the write in progress has taken from a record. Those that no other has are then deleted.
    CREATE TABLE released (acl INTEGER PRIMARY KEY);
    CREATE TRIGGER on_update AFTER UPDATE OF acl ON records WHEN old.acl <> coalesce(new.acl, 0)
        BEGIN INSERT INTO released VALUES (old.acl) ON CONFLICT DO NOTHING; END;
    CREATE TRIGGER on_delete AFTER DELETE ON records WHEN old.acl IS NOT NULL
        BEGIN INSERT INTO released VALUES (old.acl) ON CONFLICT DO NOTHING; END;
"""


class LinkQuery(NamedTuple):
    """SQL for the items of a key and their values, and for the value of one item."""

    all: str
    one: str


# These follow from the records, so they have no rows in `links`.
DERIVED: dict[Link, LinkQuery] = {
    "children": LinkQuery(
        "SELECT id, 1 FROM records WHERE parent = ?", "SELECT 1 FROM records WHERE +parent = ? AND id = ?"
    ),
    "owned": LinkQuery(
        "SELECT id, 1 FROM records WHERE owner = ?", "SELECT 1 FROM records WHERE +owner = ? AND id = ?"
    ),
    "granted": LinkQuery(
        "SELECT id, 1 FROM grantees CROSS JOIN records USING (acl) WHERE principal = ?",
        "SELECT 1 FROM records CROSS JOIN grantees USING (acl) WHERE principal = ? AND id = ?",
    ),
}


def query_of(link: Link) -> LinkQuery:
    return DERIVED.get(link) or LinkQuery(
        f"SELECT item, value FROM links WHERE link = '{link}' AND key = ?",
        f"SELECT value FROM links WHERE link = '{link}' AND key = ? AND item = ?",
    )
