"""Under every rule set, a review leaves out nothing that an access rests on."""

import msgspec
import pytest

from ledger.model.facts import is_resource
from ledger.model.tree import descendants
from ledger.rules import RULE_SETS
from tests.support.histories import generate
from tests.support.reviews import Reviewing

KINDS = {"allow": "row", "member": "membership", "admin": "membership", "owner": "ownership"}


def links_to(state, rules, resources):
    """What the explanations of all access to these resources cite, but for lying in a project."""
    for id in resources:
        for right in rules.vocabulary.rights.names:
            for user in rules.who(state, id, right):
                for step in rules.explain(state, user, right, id)[1]:
                    is_placing = step.rule == "owner" and is_resource(state.node(step.principal))
                    if step.rule in KINDS and not is_placing:
                        yield f"{KINDS[step.rule]} {step.resource} {step.principal}"


@pytest.mark.parametrize("rules", RULE_SETS)
async def test_every_link_of_every_explanation_is_an_item(api, rules):
    history = generate(rules, "record", seed=8, length=90)
    ledger = await api.new_ledger(rules=rules, mode="record")
    await ledger.submit(*msgspec.to_builtins(history.events))
    state = history.ledger.at(70)
    everything = sorted(state.resources())
    scopes = {None: everything} | {id: [id, *descendants(state, id)] for id in everything[:3]}
    cited = set()
    for under, resources in scopes.items():
        items = await (await Reviewing.open(ledger, under=under, at=70)).items()
        links = set(links_to(state, history.ledger.rules, resources))
        assert links - items.keys() == set(), under
        assert all(items[link]["reach"]["right"] for link in links if "role:" not in link), under
        cited |= links
    assert cited
