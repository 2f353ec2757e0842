"""Seeded data for the `standard` rules in `enforce` mode. Every event is by a user who has the right."""

import random
from dataclasses import dataclass

TEAM_EVENTS = 1000
TEAM_USERS = 20
TEAM_RESOURCES = 100


def team_user(team, number):
    return f"user:t{team}-member{number}@example.org"


def team_resource(team, number):
    return f"/teams/t{team}/item{number}"


def team_history(team):
    """A team's life in 1,000 events: nested groups, a tree of 100 resources five deep, and then churn.

    A ledger grows by whole teams, so both its history and what is alive grow with it.
    """
    rng = random.Random(team)
    lead = team_user(team, 0)
    groups = [f"group:t{team}-{name}" for name in ("all", "staff", "core")]
    users = [team_user(team, number) for number in range(1, TEAM_USERS)]
    resources = [team_resource(team, number) for number in range(TEAM_RESOURCES)]

    events = [{"type": "resource.created", "resource": group, "kind": "group"} for group in groups]
    events += [{"type": "member.added", "group": groups[n], "member": groups[n + 1]} for n in range(2)]
    events += [{"type": "member.added", "group": rng.choice(groups), "member": user} for user in users]
    events.append({"type": "resource.created", "resource": resources[0], "kind": "folder"})
    events += [
        {
            "type": "resource.created",
            "resource": resources[n],
            "kind": "folder",
            "parent": resources[(n - 1) // 3],
        }
        for n in range(1, TEAM_RESOURCES)
    ]
    events.append(_grant(resources[0], groups[0], "read"))
    rows = []
    while len(events) < TEAM_EVENTS:
        draw, resource = rng.random(), rng.choice(resources[1:])
        if draw < 0.4 or not rows:
            rows.append((resource, rng.choice(users + groups)))
            events.append(_grant(*rows[-1], rng.choice(("read", "write"))))
        elif draw < 0.7:
            resource, principal = rows.pop(rng.randrange(len(rows)))
            events.append({"type": "permission.revoked", "resource": resource, "principal": principal})
        elif draw < 0.85:
            events.append({"type": "resource.updated", "resource": resource})
        else:
            type = rng.choice(("member.added", "member.removed"))
            events.append({"type": type, "group": groups[2], "member": rng.choice(users)})
    return [{**event, "actor": lead, "id": f"t{team}-{n}"} for n, event in enumerate(events)]


def histories(first_team, stop_team):
    return (event for team in range(first_team, stop_team) for event in team_history(team))


@dataclass
class Organisation:
    """For checks: 4,681 resources five deep, 2,000 users, 310 groups three deep, and 10,000 grants."""

    parents: dict
    memberships: list  # (member, group)
    grants: list  # (resource, principal, right)
    checks: list  # (user, right, resource), all about the deepest resources

    def events(self):
        for resource, parent in self.parents.items():
            yield {
                "type": "resource.created",
                "actor": "system",
                "resource": resource,
                "kind": "folder",
                "parent": parent,
            }
        for member, group in self.memberships:
            yield {"type": "member.added", "actor": "system", "group": group, "member": member}
        for grant in self.grants:
            yield {**_grant(*grant), "actor": "system"}


def organisation():
    rng = random.Random(1)
    parents = {"r0": None} | {f"r{n}": f"r{(n - 1) // 8}" for n in range(1, 4681)}
    resources = list(parents)
    users = [f"user:u{n}" for n in range(2000)]
    groups = [f"group:g{n}" for n in range(310)]
    memberships = [(groups[n], groups[(n - 10) // 5]) for n in range(10, 310)]
    memberships += [(user, group) for user in users for group in rng.sample(groups[60:], 2)]
    grants = {}
    while len(grants) < 10_000:
        level = rng.choices((slice(1, 9), slice(9, 73), slice(73, 585), slice(585, None)), (1, 10, 30, 59))[0]
        principal = rng.choice(groups if rng.random() < 0.5 else users)
        grants[rng.choice(resources[level]), principal] = rng.choice(("read", "write"))
    checks = [
        (rng.choice(users), rng.choice(("read", "write")), rng.choice(resources[585:])) for _ in range(20_000)
    ]
    return Organisation(parents, memberships, [(*pair, right) for pair, right in grants.items()], checks)


def _grant(resource, principal, right):
    return {"type": "permission.granted", "resource": resource, "principal": principal, "allow": [right]}
