"""Names as format 2 stored them: in the log, in the database and in a backup."""

import hmac
import json
from base64 import b64decode
from pathlib import Path

import msgspec

from ledger.proofs.sealed_names import NameKey, SealedNames, Unsealer
from ledger.wire.names import NameBackup

STORED = Path(__file__).with_name("format-2-names")
EVENTS = [json.loads(line)["event"] for line in (STORED / "names.entries").read_bytes().splitlines()]
COMMITMENTS = {event["principal"]: event["commitment"] for event in EVENTS if event["type"] == "names.set"}
BACKUP = (STORED / "names.backup").read_bytes()


def test_stored_rows_open_with_the_key_from_before_the_erasure():
    stored = json.loads((STORED / "names.sealed").read_text())
    unsealer = Unsealer([NameKey(0, bytes.fromhex(stored["first_key"]))], 1)
    rows = [SealedNames(*row[:3], *map(bytes.fromhex, row[3:])) for row in stored["rows"]]
    opened = [unsealer.open(row, COMMITMENTS[row.principal]) for row in rows]
    assert opened == msgspec.json.decode(BACKUP, type=NameBackup).names != []


def test_the_documented_recipe_gives_the_stored_commitments():
    for names in json.loads(BACKUP)["names"]:
        parts = ["acl-ledger names 1", names["principal"], names.get("name", ""), *names["aliases"]]
        text = json.dumps(parts, separators=(",", ":"), ensure_ascii=False).encode()
        assert hmac.digest(b64decode(names["salt"]), text, "sha256").hex() == COMMITMENTS[names["principal"]]
