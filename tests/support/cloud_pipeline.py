"""Cloud Pipeline's replies and log lines, shaped as its Java classes serialise. Every value is invented."""

ROLE_IDS = {
    "ROLE_ADMIN": 1,
    "ROLE_USER": 2,
    "ROLE_FOLDER_MANAGER": 4,
    "ROLE_STORAGE_ADMIN": 9,
    "ROLE_STAFF": 1200,
}


def reply(payload):
    return without_empties({"payload": payload, "status": "OK"})


def without_empties(value):
    """Leave out what Jackson's NON_EMPTY does."""
    if isinstance(value, list):
        return list(map(without_empties, value))
    if isinstance(value, dict):
        return {key: without_empties(each) for key, each in value.items() if each not in (None, "", [], {})}
    return value


def entity(acl_class, id, name, owner="ANN", **more):
    common = {"createdDate": "2023-01-09 10:00:00.000", "mask": 15, "locked": False, "hasMetadata": False}
    return {"id": id, "name": name, "owner": owner, "aclClass": acl_class, **common, **more}


def root(**contents):
    return {"mask": 15, "locked": False, "aclClass": "FOLDER", "hasMetadata": False, **contents}


def grants(entity, **masks):
    sids = {name: {"name": name, "principal": not name.startswith(("ROLE_", "LAB"))} for name in masks}
    return {"entity": entity, "permissions": [{"sid": sids[name], "mask": masks[name]} for name in masks]}


def role(name, **more):
    return {
        "id": ROLE_IDS.get(name, 50),
        "name": name,
        "predefined": name != "ROLE_STAFF",
        "userDefault": False,
        **more,
    }


def user(id, name, *roles, groups=(), **more):
    return {
        "id": id,
        "userName": name,
        "roles": [role(each) for each in ("ROLE_USER", *roles)],
        "groups": list(groups),
        "admin": "ROLE_ADMIN" in roles,
        "blocked": False,
        "attributes": {"Email": "SECRET"},
        "mask": 15,
        "aclClass": "PIPELINE",
        **more,
    }
