"""Enonic XP's exports and audit entries, shaped as its serialisers write them. Every value is invented."""

from tests.support.importing import write


def node(id, acl, inherit=None, data="", type="content"):
    """A node.xml. XP 8 writes no `inheritPermissions`."""
    flag = "" if inherit is None else f"<inheritPermissions>{inherit}</inheritPermissions>"
    return (
        f"<node><id>{id}</id><childOrder>_ts DESC</childOrder><nodeType>{type}</nodeType>"
        f"<timestamp>2023-01-09T10:00:00Z</timestamp>{flag}\n"
        f"<permissions>\n{''.join(map(_principal, acl, acl.values()))}</permissions>"
        f'<data><string name="authenticationHash">SECRET</string>{data}</data>'
        "<indexConfigs><defaultConfig><enabled>true</enabled></defaultConfig></indexConfigs></node>"
    )


def _principal(key, rights):
    allow = "".join(f"<value>{right}</value>" for right in rights.split() if right[0] != "-")
    deny = "".join(f"<value>{right[1:]}</value>" for right in rights.split() if right[0] == "-")
    return (
        f'<principal key="{key}">\n<allow type="array">{allow}</allow>\n'
        f'<deny type="array">{deny}</deny></principal>\n'
    )


def publish(start=None, end=None):
    years = {"first": 2020, "from": start, "to": end}
    dates = (
        f'<dateTime name="{name}">{year}-01-01T00:00:00.000Z</dateTime>'
        if year
        else f'<dateTime isNull="true" name="{name}"/>'
        for name, year in years.items()
    )
    return f'<property-set name="publish">{"".join(dates)}</property-set>'


def identity(members):
    """The nodes of /identity by path, given the members of each principal."""
    acl = {"role:system.admin": "READ"}
    folders = ("", "/roles", "/system", "/system/users", "/system/groups")
    nodes = {f"identity{path}": node(f"f-{len(path)}", acl, type="default") for path in folders}
    for key, keys in members.items():
        kind, *provider, name = key.split(":")
        values = [("principalType", kind.upper()), *(("userStoreKey", each) for each in provider)]
        values += (("member", each) for each in keys)
        data = "".join(f'<string name="{field}">{value}</string>' for field, value in values)
        nodes["/".join(["identity", *provider, f"{kind}s", name])] = node(
            key.lower(), acl, None, data, "default"
        )
    return nodes


def save_export(folder, nodes):
    write(folder / "export.properties", "xp.version = 7.15.0")
    for path, text in nodes.items():
        write(folder / path / "_/node.xml", text)
    return folder


def entry(minute, user, type, params, result=None, repository="com.enonic.cms.default"):
    """An entry of the audit log, as lib-auditlog gives it."""
    is_content = type.startswith("content.")
    return {
        "_id": f"entry-{minute}",
        "type": f"system.{type}",
        "time": f"2023-03-01T10:{minute:02}:00.250Z",
        "source": "com.enonic.xp.core-content" if is_content else "com.enonic.xp.security",
        "user": user,
        "objects": [f"{repository}:draft:id"] if is_content else [*params.values()],
        "data": _mapped({"params": params} | ({"result": result} if is_content else {})),
    }


def _mapped(value):
    """PropertyTreeMapper writes a list of one as its value, and there is no empty list."""
    if isinstance(value, dict):
        return {key: _mapped(each) for key, each in value.items() if each != []}
    return value[0] if isinstance(value, list) and len(value) == 1 else value


def listed(acl):
    """An ACL as the log lists it."""
    signed = {
        key: (each if each[0] == "-" else f"+{each}" for each in acl[key].lower().split()) for key in acl
    }
    return [f"{key}[{', '.join(rights)}]" for key, rights in signed.items()]
