"""Comparing states, wherever they keep their facts, and making a node save its own."""

import copy
import sqlite3
from contextlib import closing, suppress

import msgspec

from ledger.model.facts import carriers_key
from ledger.model.names import AUTHENTICATED, EVERYONE
from ledger.model.state import REGISTERS


def facts_of(state, also=()):
    """All that a state shows, read through every lookup. `also` has ids to look up that may be gone."""
    nodes = {node.id: node for node in state.nodes()}
    ids = {*nodes, *also, AUTHENTICATED, EVERYONE}
    rows = [(principal, row) for id in ids for principal, row in state.rows(id).items()]
    grants = {carriers_key(grant, principal) for principal, row in rows for grant in row.grants()}
    facts = {name: copy.deepcopy(getattr(state, name)) for name in ("head", "origin", *REGISTERS)}
    facts["deadlines"] = facts["deadlines"].ends
    facts["nodes"] = nodes
    facts["resources"] = sorted(state.resources())
    facts["principals"] = [sorted(state.principals(prefix)) for prefix in ("user", "group", "role")]
    facts["carriers"] = {key: sorted(state.carriers(key)) for key in grants}
    for lookup in ("node", "version"):
        facts[lookup] = {id: found for id in ids if (found := getattr(state, lookup)(id))}
    for lookup in ("children", "owned", "granted"):
        facts[lookup] = {id: sorted(found) for id in ids if (found := getattr(state, lookup)(id))}
    for lookup in ("rows", "groups", "members", "member_deadlines"):
        facts[lookup] = {id: dict(found) for id in ids if (found := getattr(state, lookup)(id))}
    return facts


async def save_states(service):
    """Save every ledger now, however small."""
    for ledger in service.ledgers():
        await ledger.saved.save(ledger.state, ledger.tip)


def is_on_disk(state):
    return state.top.below is not None


def saved_sizes(folder):
    """How many entries each finished file below a folder has."""
    sizes = []
    for path in folder.rglob("*.sqlite"):
        with suppress(sqlite3.Error), closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as db:
            heads = db.execute("SELECT data FROM registers WHERE name = 'head'").fetchall()
            sizes += [msgspec.msgpack.decode(data)["position"] + 1 for (data,) in heads]
    return sizes
