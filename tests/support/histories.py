"""Seeded, plausible histories for any rule set and mode.

    history = generate("irods", "record", seed=3, length=200)
    history.events      valid events, to submit in order to a new ledger: events[i] gets position i + 1
    history.ledger      a MemoryLedger that has taken them all; `.at(position)` is the state to compare with
    history.users, .resources, .groups, .actions        what to ask about

Ids come from small pools, so deleted ones return. About three events in four change the state.
"""

import random
from dataclasses import dataclass

from ledger.model import events
from ledger.model.errors import Invalid
from ledger.rules.systems.cloud_pipeline import KINDS
from tests.support.memory import MemoryLedger

USERS = ("user:ann", "user:bob", "user:cy", "user:dé", "user:root")
GROUPS = ("group:lab", "group:faculty", "group:guests")

_WORDS = {  # Kinds, rights and roles. A word that is repeated is drawn more often.
    "standard": ("folder document", "read write publish manage", "role:auditor"),
    "cedar": ("folder folder folder template element field instance", "read write", "role:curator"),
    "irods": (
        "folder folder file",
        "read_metadata read read_object write modify_object own own null",
        "role:ops",
    ),
    "cloud-pipeline": (
        " ".join(["folder", "folder", *KINDS]),
        "read write execute",
        "role:folder_manager role:pipeline_manager role:storage_manager role:tool_group_manager "
        "role:storage_admin",
    ),
    "arvados": ("collection workflow project", "can_read can_write can_manage", ""),
    "enonic": (
        "folder article",
        "read create modify delete publish read_permissions write_permissions can_write full_access",
        "role:cms.admin role:cms.cm.app",
    ),
}
_WEIGHTS = {
    events.ResourceCreated: 16,
    events.PermissionGranted: 22,
    events.MemberAdded: 9,
    events.PermissionRevoked: 6,
    events.ResourcePublished: 5,
    events.InheritanceChanged: 5,
    events.ResourceMoved: 4,
    events.ResourceDeleted: 4,
    events.OwnerChanged: 4,
    events.AclReplaced: 3,
    events.MemberRemoved: 3,
    events.DraftCreated: 3,
    events.ResourceCopied: 2,
    events.ResourceUpdated: 2,
    events.ResourceRenamed: 2,
}


@dataclass
class History:
    ledger: MemoryLedger
    events: list
    users: list  # With `anonymous`, `system` and a user whom no event names.
    resources: list  # Every id that may exist at some position.
    groups: list
    actions: list


def generate(rules="standard", mode="enforce", seed=0, length=150, resources=14):
    ledger = MemoryLedger(rules, mode)
    author = _Author(ledger, random.Random(f"{rules} {mode} {seed}"), resources)
    written = [ledger.submit(author.next_event()).event for _ in range(length)]
    users = [*USERS, "user:stranger", "anonymous", "system"]
    return History(ledger, written, users, author.ids, list(GROUPS), list(ledger.rules.actions))


class _Author:
    def __init__(self, ledger, chance, resources):
        self.ledger, self.state, self.chance = ledger, ledger.state, chance
        self.kinds, self.rights, self.roles = (words.split() for words in _WORDS[ledger.rules.name])
        self.ids = [*sorted(self.state.resources()), *(f"r{number}" for number in range(resources))]

    def next_event(self):
        """An event of a random type. Mostly, several are drawn until one would be applied."""
        while True:
            (cls,) = self.chance.choices(list(_WEIGHTS), list(_WEIGHTS.values()))
            careful = self.sometimes(0.85)
            for _ in range(12):
                event = self.draw(cls)
                try:
                    outcome = self.ledger.judge(event).outcome
                except Invalid:
                    continue
                if outcome == "applied" or not careful:
                    return event

    def draw(self, cls):
        pick, sometimes = self.chance.choice, self.sometimes
        actor = pick(["system", "system", "anonymous"]) if sometimes(0.15) else pick(USERS)
        living = [id for id in self.ids if self.state.node(id)] or self.ids
        new = pick([id for id in self.ids if not self.state.node(id)] or self.ids)
        resource = pick([*GROUPS, *GROUPS, *USERS, *self.ids]) if sometimes(0.3) else pick(living)
        parent = None if sometimes(0.2) or self.state.sits_in_owner else pick(living)
        owner = pick([*USERS, *GROUPS, *GROUPS] if self.state.sits_in_owner else USERS)
        fields = {"resource": resource}
        match cls:
            case events.ResourceCreated:
                fields = {"resource": new, "kind": pick(self.kinds), "parent": parent, "name": f"The {new}"}
                if sometimes(0.15):
                    fields = {"resource": pick(GROUPS), "kind": "group"}
                fields["owner"] = owner if sometimes(0.4) else None
            case events.ResourceCopied | events.DraftCreated:
                fields = {"resource": new, "source": resource, "parent": parent}
            case events.ResourceRenamed:
                fields["name"] = pick(["Plan", "Résumé", "<b>x</b>"])
            case events.ResourceMoved:
                fields["parent"] = pick(living)
            case events.OwnerChanged:
                fields["owner"] = owner
            case events.PermissionGranted:
                fields |= {"principal": self.principal(), **self.row()}
            case events.PermissionRevoked:
                fields["principal"] = pick(sorted(self.state.rows(resource)) or USERS)
                fields["rights"] = (pick(self.rights),) if sometimes(0.3) else None
            case events.AclReplaced:
                principals = sorted({self.principal() for _ in range(pick([0, 1, 2, 3]))})
                fields["acl"] = tuple(events.AclRow(principal, **self.row()) for principal in principals)
            case events.InheritanceChanged:
                fields["inherit"] = sometimes(0.45)
            case events.MemberAdded | events.MemberRemoved:
                fields = self.membership(cls)
        if "recursive" in cls.__struct_fields__:
            fields["recursive"] = sometimes(0.25)
        return cls(actor=actor, **fields)

    def membership(self, cls):
        pick = self.chance.choice
        if self.sometimes(0.03):
            return {"group": "role:admin", "member": "user:root"}
        group = pick([*GROUPS, *GROUPS, *self.roles])
        members = sorted(self.state.members(group)) if cls is events.MemberRemoved else []
        return {"group": group, "member": pick(members or [*USERS, *USERS, *GROUPS, "authenticated"])}

    def principal(self):
        return self.chance.choice(
            [*USERS, *USERS, *GROUPS, *GROUPS, *self.roles, "authenticated", "everyone"]
        )

    def row(self):
        rights = tuple(self.chance.sample(self.rights, self.chance.choice([1, 1, 2])))
        return {"deny": rights} if self.sometimes(0.2) else {"allow": rights}

    def sometimes(self, probability):
        return self.chance.random() < probability
