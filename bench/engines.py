"""The other authorisation engines, in this process, on the same organisation as the ledger."""

import json
from collections import defaultdict

import casbin
import cedarpy

CEDAR_POLICIES = """
permit (principal, action == Action::"read", resource) when { principal in resource.read };
permit (principal, action == Action::"write", resource) when { principal in resource.write };
"""
CASBIN_MODEL = """
[request_definition]
r = sub, act, obj
[policy_definition]
p = sub, act, obj
[role_definition]
g = _, _
g2 = _, _
[policy_effect]
e = some(where (p.eft == allow))
[matchers]
m = (r.act == p.act || r.act == "read") && g2(r.obj, p.obj) && g(r.sub, p.sub)
"""


def cedar(organisation):
    """The fast way to say it in Cedar: two policies, and a grant as a membership of `read RESOURCE`.

    Each resource lists those groups for its whole chain. Policies and entities are parsed beforehand.
    """

    def uid(id):
        return {"type": "Thing", "id": id}

    def chain(resource):
        while resource is not None:
            yield resource
            resource = organisation.parents[resource]

    within = defaultdict(list)
    for member, group in organisation.memberships:
        within[member].append(group)
    for resource, principal, right in organisation.grants:
        within[principal] += [f"{held} {resource}" for held in {"read", right}]
    entities = [
        {"uid": uid(id), "attrs": {}, "parents": list(map(uid, groups))} for id, groups in within.items()
    ]
    for resource in organisation.parents:
        lists = {r: [{"__entity": uid(f"{r} {each}")} for each in chain(resource)] for r in ("read", "write")}
        entities.append({"uid": uid(resource), "attrs": lists, "parents": []})
    parsed = cedarpy.Entities.from_json_str(json.dumps(entities))
    policies = cedarpy.PolicySet.from_str(CEDAR_POLICIES)

    def decide(checks):
        asked = [
            {
                "principal": f'Thing::"{user}"',
                "action": f'Action::"{right}"',
                "resource": f'Thing::"{resource}"',
            }
            for user, right, resource in checks
        ]
        return [result.allowed for result in cedarpy.is_authorized_batch(asked, policies, parsed)]

    return decide


def pycasbin(organisation):
    model = casbin.Model()
    model.load_model_from_text(CASBIN_MODEL)
    enforcer = casbin.Enforcer(model)
    enforcer.add_policies(
        [[principal, right, resource] for resource, principal, right in organisation.grants]
    )
    enforcer.add_named_grouping_policies("g", [list(pair) for pair in organisation.memberships])
    enforcer.add_named_grouping_policies(
        "g2", [list(pair) for pair in organisation.parents.items() if pair[1]]
    )
    return lambda checks: [enforcer.enforce(*check) for check in checks]
