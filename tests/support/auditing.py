"""Brute-force answers to the audit questions, and the service's own, in one form."""

import msgspec

from tests.support.notation import event


async def ledger_with(api, lines, **settings):
    """A new ledger that has taken these events, one a line in the scenarios' notation."""
    ledger = await api.new_ledger(**settings)
    await ledger.apply(*events(lines))
    return ledger


def events(lines):
    return [event(line.strip()) for line in lines.strip().splitlines()]


async def ledger_of(api, history, length=None):
    ledger = await api.new_ledger(rules=history.ledger.rules.name, mode=history.ledger.mode)
    await ledger.submit(*msgspec.to_builtins(history.events[:length]))
    return ledger


def true_diff(rules, before, after, action, under=None, principal=None):
    users = [principal] if principal else {*before.users(), *after.users()}
    resources = {id for state in (before, after) for id in state.resources() if is_under(state, id, under)}
    found = {"gained": [], "lost": [], "public": []}
    for resource in sorted(resources):
        was, now = (rules.open_to(state, resource, action) for state in (before, after))
        if was != now and principal is None:
            found["public"].append({"resource": resource, "before": was, "after": now})
        for user in sorted(users):
            was, now = (rules.check(state, user, action, resource) for state in (before, after))
            if was != now:
                found["gained" if now else "lost"].append({"user": user, "resource": resource})
    return found


def is_under(state, id, under):
    while id not in (under, None):
        node = state.node(id)
        id = node.owner if state.sits_in_owner else node.parent
    return id == under


async def whole_diff(ledger, body=None, **query):
    """Every page of a diff or, with a body, of a preview's diff."""
    found = {"gained": [], "lost": [], "public": []}
    cursor = None
    while True:
        if body is None:
            page = await ledger.get("diff", cursor=cursor, **query)
        else:
            page = (await ledger.ok("POST", "preview", body, cursor=cursor, **query))["diff"]
        assert len(page["gained"]) + len(page["lost"]) <= query.get("limit", 100)
        for key, items in found.items():
            items += page[key]
        if (cursor := page["next"]) is None:
            return found


def between(start, stop=None):
    return {"from": start, "to": stop}


def pairs(accesses):
    return [f"{each['user'].removeprefix('user:')} {each['resource']}" for each in accesses]


def periods(answer):
    return [(span["from"], span["to"]) for span in answer["spans"]]
