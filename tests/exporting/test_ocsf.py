import jsonschema
import msgspec
import pytest
from ocsf_json_schema import OcsfJsonSchemaEmbedded, get_ocsf_schema

from ledger.exporting.ocsf import VERSION, as_ocsf
from ledger.model.events import LOGGED_TYPES
from ledger.wire.history import Item
from tests.support.histories import generate

ENTRY = {"position": 7, "client": "app", "outcome": "applied", "actor": "user:ann"}
ENTRY |= {"recorded_at": "2024-01-01T00:00:02Z", "effective_at": "2024-01-01T00:00:01.5Z"}


@pytest.fixture(scope="module")
def validators():
    schema = OcsfJsonSchemaEmbedded(get_ocsf_schema(version=VERSION))
    names = {uid: schema.lookup_class_name_from_uid(uid) for uid in (3004, 3005, 3006)}
    return {
        uid: jsonschema.Draft202012Validator(schema.get_class_schema(name, [])) for uid, name in names.items()
    }


def exported(**fields):
    return as_ocsf("acme", msgspec.convert(ENTRY | fields, Item))


def test_every_type_of_entry_is_valid_by_the_schema(validators):
    entries = map(msgspec.to_builtins, generate("standard", "record", 1, 300).ledger.entries)
    events = [exported(**entry | entry["event"]) for entry in entries]
    events += (exported(type=type, token_id="t1") for type in ("token.issued", "token.revoked"))
    events += exported(type="right.added", right="comment"), exported(type="ledger.restated", known_at=9)
    events += (exported(type=f"review.{type}", review=1) for type in ("opened", "decided", "signed_off"))
    events.append(exported(type="permission.expired", resource="doc", principal="user:bob", grant=2))
    events.append(exported(type="member.expired", group="group:lab", member="user:bob", grant=3))
    events += (exported(type=f"projection.{type}", projection="acl") for type in ("diverged", "repaired"))
    events.append(exported(type="key.rotated", key_number=2))
    events += (exported(type=f"names.{type}", principal="user:u1") for type in ("set", "erased"))

    assert {event["metadata"]["event_code"] for event in events} == set(LOGGED_TYPES)
    for event in {(e["type_uid"], e["metadata"]["event_code"], e["severity"]): e for e in events}.values():
        validators[event["class_uid"]].validate(event)
    assert not validators[3004].is_valid(events[0] | {"entity": {"colour": "red"}})


@pytest.mark.parametrize(
    ("fields", "type_uid"),
    [
        (
            {"type": "permission.granted", "resource": "doc", "principal": "user:bo", "allow": ["read"]},
            300501,
        ),
        ({"type": "permission.granted", "resource": "doc", "principal": "user:bo", "deny": ["read"]}, 300502),
        (
            {"type": "permission.granted", "resource": "doc", "principal": "everyone", "allow": ["read"]},
            300601,
        ),
        ({"type": "member.removed", "group": "group:lab", "member": "user:bo"}, 300604),
        ({"type": "member.added", "group": "group:lab", "member": "group:sub"}, 300607),
        ({"type": "resource.deleted", "resource": "group:lab"}, 300605),
        ({"type": "draft.created", "resource": "v2", "source": "v1"}, 300401),
        ({"type": "owner.changed", "resource": "doc", "owner": "user:bo"}, 300403),
    ],
)
def test_each_event_has_its_class_and_activity(fields, type_uid):
    assert exported(**fields)["type_uid"] == type_uid


def test_a_revoke_names_the_rights_that_the_row_had():
    before = {"acl": [{"principal": "user:bo", "allow": ["read", "write"], "deny": []}]}
    event = exported(type="permission.revoked", resource="doc", principal="user:bo", before=before)
    assert (event["privileges"], event["user"]["uid"]) == (["read", "write"], "user:bo")
    assert (event["time"], event["metadata"]["uid"]) == (1_704_067_201_500, "acme/7")
