"""An exception has `index`, `field` and `cause`, whether the service or the client found the fault."""

import pickle
from datetime import datetime

import pytest

from ledger.client import AsyncClient, Conflict, Invalid, LedgerError, NotFound, Tampered, Unavailable
from tests.support.api import created, granted

GOOD = created("ann", "doc")
INCOMPLETE = {"type": "resource.updated", "actor": "user:ann"}
UNKNOWN_RIGHT = granted("ann", "doc", "bob", "fly")
NAIVE_TIME = datetime.fromisoformat("2024-01-01T00:00")


def facts(error):
    return type(error), str(error), error.index, error.field, error.cause


@pytest.mark.parametrize(
    ("call", "kind", "index", "field"),
    [
        # The service finds these.
        (lambda docs: docs.submit(UNKNOWN_RIGHT), Invalid, None, "allow"),
        (lambda docs: docs.submit_batch([GOOD, UNKNOWN_RIGHT]), Invalid, 1, "allow"),
        (lambda docs: docs.preview([INCOMPLETE], "read"), Invalid, 0, "resource"),
        (lambda docs: docs.checks([("user:ann", "fly", "doc")]), Invalid, 0, "action"),
        (lambda docs: docs.acl("gone"), NotFound, None, "resource"),
        (lambda docs: docs.acl("doc", at="yesterday"), Invalid, None, "at"),
        # The client finds these, and sends nothing.
        (lambda docs: docs.submit(INCOMPLETE), Invalid, None, "resource"),
        (lambda docs: docs.submit_batch([GOOD, INCOMPLETE]), Invalid, 1, "resource"),
        (lambda docs: docs.acl("doc", at=NAIVE_TIME), Invalid, None, "at"),
        (lambda docs: docs.acl("doc\udcff"), Invalid, None, "resource"),
    ],
)
async def test_an_error_has_its_facts_and_keeps_them_when_pickled(api, client, call, kind, index, field):
    docs = client.ledger((await api.new_ledger()).name)
    with pytest.raises(kind) as raised:
        await call(docs)
    error = raised.value
    assert (error.index, error.field) == (index, field)
    assert str(error).endswith(f"{field}: {error.cause}")
    assert facts(pickle.loads(pickle.dumps(error))) == facts(error)


async def test_a_fault_of_the_connection_is_one_of_the_url(api):
    async with AsyncClient(api.url.replace("http:", "https:"), api.token) as client:
        with pytest.raises(Unavailable) as raised:
            await client.ledgers()
    assert raised.value.field == "url"
    assert str(raised.value) == f"url: {raised.value.cause}"


@pytest.mark.parametrize("kind", [LedgerError, Conflict, Tampered])
def test_with_no_field_the_cause_is_the_whole_message(kind):
    assert facts(kind("it broke")) == (kind, "it broke", None, None, "it broke")


def test_tampered_keeps_its_position_when_pickled():
    error = pickle.loads(pickle.dumps(Tampered("is missing", 7, field="receipt")))
    assert facts(error) == (Tampered, "receipt: is missing", None, "receipt", "is missing")
    assert error.position == 7
