"""Records and log rows as Arvados serialises them, for a small cluster."""


def uuid(type, name):
    return f"zzzzz-{type}-{name:0>15}"


ROOT, ANN, BEN, CY, DEE = (uuid("tpzed", name) for name in ("0", "ann", "ben", "cy", "dee"))
LAB, ATLAS, RAW = (uuid("j7d0g", name) for name in ("lab", "atlas", "raw"))
ALL_USERS, ANONYMOUS = uuid("j7d0g", "f" * 15), uuid("j7d0g", "anonymouspublic")
SCANS, PAPER = uuid("4zz18", "scans"), uuid("4zz18", "paper")


def link(number, tail, name, head, link_class="permission"):
    fields = {"link_class": link_class, "name": name, "tail_uuid": tail, "head_uuid": head}
    return {"uuid": uuid("o0j2j", number), "owner_uuid": ROOT, **fields}


def log_row(number, actor, type, old, new):
    return {
        "id": number,
        "uuid": uuid("57u5n", number),
        "owner_uuid": actor,
        "object_uuid": (new or old)["uuid"],
        "event_type": type,
        "event_at": f"2023-03-{number:02} 10:00:00 UTC"
        if number % 2
        else f"2023-03-{number:02}T10:00:00.123456789Z",
        "properties": {"old_attributes": old, "new_attributes": new},
    }


def page(name, items, missing=0):
    return {"kind": f"arvados#{name}List", "items": items, "items_available": len(items) + missing}
