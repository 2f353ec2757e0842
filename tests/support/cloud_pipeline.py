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


def line(minute, user, message, topic="security"):
    """A line of security.json, as log4j's JsonLayout writes it."""
    return {
        "thread": "http-nio-8080-exec-3",
        "level": "INFO",
        "loggerName": "com.epam.pipeline.manager.security.GrantPermissionManager",
        "message": message,
        "endOfBatch": False,
        "loggerFqcn": "org.apache.logging.slf4j.Log4jLogger",
        "instant": {"epochSecond": 1677664800 + 60 * minute, "nanoOfSecond": 250_000_000},
        "user": user,
        "log_context": topic,
        "timestamp": f"2023-03-01T11:{minute:02}:00.250+0100",
        "storage_id": "",
    }


def log_page(lines, total=None):
    """The reply of POST /log/filter that holds the same lines, newest first."""
    entries = [
        {
            "eventId": 10**15 + number,
            "hostname": "cp-api-srv",
            "message": each["message"],
            "messageTimestamp": f"2023-03-01 10:{each['timestamp'][14:23]}",
            "serviceName": "api-srv",
            "type": each["log_context"],
            "user": each["user"],
            "severity": "INFO",
        }
        for number, each in enumerate(lines)
    ]
    return reply({"pageSize": 20, "logEntries": entries[::-1], "totalHits": total or len(lines)})


def granting(id, sid, mask, name="reports"):
    acl_class, number = id.split(":")
    words = ("READ", "NO_READ", "WRITE", "NO_WRITE", "EXECUTE", "NO_EXECUTE")
    view = ",".join(word for bit, word in enumerate(words) if mask >> bit & 1)
    is_user = str(not sid.startswith(("ROLE_", "LAB"))).lower()
    return (
        f"Granting permissions. Entity: class={acl_class} id={number}, name={name}, permission: {view}"
        f" (mask: {mask}). Sid: name={sid} isPrincipal={is_user}"
    )
