"""Call every method of release 12ad805's client on the service at URL with TOKEN, and print the results.

The blocking client is used, since each of its methods runs the asynchronous one of that name.
"""

import inspect
import json
import sys
from itertools import islice

import msgspec

import ledger.client
from ledger.client import Client, Ledger, LedgerError

url, token, name, events = sys.argv[1:]
results = {}


class Page(msgspec.Struct):
    users: list[str]
    next: str | None


def call(method, *arguments, at_most=None, **options):
    """Call a method, and record what it returns or yields."""
    result = method(*arguments, **options)
    if inspect.isgenerator(result):
        result = list(islice(result, at_most))
    results[f"{type(method.__self__).__name__}.{method.__name__}"] = result
    return result


def error_of(method, *arguments):
    try:
        method(*arguments)
    except LedgerError as error:
        return type(error).__name__
    return None


def event(type, **fields):
    return {"type": type, "actor": "user:ann", "resource": "plan", **fields}


with Client(url, token) as client:
    vkey = call(client.create_ledger, name, mode="record").vkey
    log = client.ledger(name, vkey=vkey)
    call(log.submit_batch, json.loads(events))
    start = call(log.submit, event("resource.created", kind="file")).position
    log.submit(event("permission.granted", principal="user:bob", allow=["read"]))
    log.submit(event("resource.created", kind="file", resource="notice"))
    log.submit(event("permission.granted", resource="notice", principal="everyone", allow=["read"]))
    log.submit(event("resource.created", kind="file", resource="orphan", actor="system"))

    call(log.info)
    call(log.check, "user:bob", "read", "plan")
    call(log.explain, "user:bob", "read", "plan")
    call(log.checks, [("user:ann", "read", "plan"), ("user:bob", "read", "plan")], at=start)
    call(log.acl, "plan")
    call(log.who, "read", "plan")
    call(log.open_to, "read", "notice")
    call(log.what, "user:bob", "read")
    call(log.events)
    call(log.event, start)
    call(log.stream, after=start, at_most=2)
    call(log.activity)
    call(log.spans, "user:bob", "read", "plan")
    call(log.diff, "read", start)
    call(log.preview, [event("permission.revoked", principal="user:bob")], "read")
    call(log.holdings)
    call(log.public)
    call(log.unmanaged)
    call(log.violations)
    call(log.checkpoint)
    call(log.proof, start)
    call(log.witnesses)
    call(log.projections)
    call(log.request, "GET", "who", Page, {"action": "read", "resource": "plan"})
    call(log.pages, "who", Page, {"action": "read", "resource": "plan", "limit": 1})

    issued = call(client.issue_token, name, ["check"], ledger=name)
    call(client.tokens)
    call(client.ledgers)
    call(client.integrity)
    call(client.verify, name)
    call(log.rebuild)

    refusal = log.submit(event("resource.updated", resource="missing"))
    with Client(url, issued.token) as limited:
        errors = [
            error_of(log.acl, "missing"),
            error_of(log.check, "user:bob", "fly", "plan"),
            error_of(client.create_ledger, name),
            error_of(limited.tokens),
        ]
        call(client.revoke_token, issued.id)
        errors.append(error_of(limited.tokens))

methods = [
    f"{cls.__name__}.{method}"
    for cls in (Client, Ledger)
    for method, _ in inspect.getmembers(cls, inspect.isfunction)
    if not method.startswith("_")
]
report = {
    "source": ledger.client.__file__,
    "results": results,
    "refusal": refusal,
    "errors": errors,
    "uncalled": sorted(set(methods) - set(results)),
}
print(msgspec.json.encode(report).decode())
