import json
import logging

import pytest

from ledger.daemon.logs import Formatter
from ledger.daemon.settings import LogSettings
from ledger.proofs.note import Signer
from ledger.service.access.tokens import new_token


def line(format, message):
    return Formatter(LogSettings(format), "serve").format(
        logging.makeLogRecord({"msg": message, "levelname": "INFO"})
    )


@pytest.mark.parametrize(
    ("message", "logged"),
    [
        (f"got {new_token()}.", "got [secret]."),
        (f"key {Signer.generate('acl-ledger/1').text()}", "key [secret]"),
        ('"eyJhbGciOiJSUzI1NiJ9.e30.c2ln"', '"[secret]"'),
        ("postgresql://ann:p@ss@db:5432/x", "postgresql://[secret]@db:5432/x"),
        ("http://127.0.0.1:8470/x", "http://127.0.0.1:8470/x"),
    ],
    ids=["token", "key", "jwt", "password", "no secret"],
)
def test_a_secret_that_slips_into_a_message_is_struck_out(message, logged):
    assert json.loads(line("json", message))["message"] == logged


def test_users_text_can_neither_forge_a_line_nor_steer_a_terminal():
    assert line("text", "a\nb\x1b[2J\u202e").endswith(r"info serve: a\nb\x1b[2J\u202e")
    assert line("json", "a\nb\x1b[2J\u202e\ud800").isprintable()
