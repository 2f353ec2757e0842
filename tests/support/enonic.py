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
