"""The notation of tests/scenarios, played on a ledger in memory. See docs/reference/rules/README.md."""

from ledger.model.errors import Invalid
from ledger.model.names import is_named_principal
from tests.support.api import principal
from tests.support.memory import MemoryLedger

TYPES = {
    "created": "resource.created",
    "copied": "resource.copied",
    "updated": "resource.updated",
    "renamed": "resource.renamed",
    "moved": "resource.moved",
    "deleted": "resource.deleted",
    "published": "resource.published",
    "drafted": "draft.created",
    "gave": "owner.changed",
    "granted": "permission.granted",
    "revoked": "permission.revoked",
    "replaced": "acl.replaced",
    "toggled": "inheritance.changed",
    "added": "member.added",
    "removed": "member.removed",
}
_CONSTANTS = {"true": True, "false": False, "null": None}


def scenarios(text):
    """Each scenario's title, mode and lines, with the lines above the first title in front."""
    common, *blocks = f"\n{text}".split("\n= ")
    for block in blocks:
        heading, *lines = block.splitlines()
        title, _, mode = heading.partition(" mode=")
        yield title, mode or "enforce", common.splitlines() + lines


def play(ledger, text, **settings):
    """Run lines on a ledger, or on a new one with the rule set of that name, and return the ledger."""
    if isinstance(ledger, str):
        ledger = MemoryLedger(ledger, **settings)
    for line in map(str.strip, text.splitlines()):
        if line and not line.startswith("#"):
            step, _, wanted = line.partition(" -> ")
            first, *words = step.split()
            if first == "?":
                _check(ledger, line, words, {"yes": True, "no": False}[wanted])
            elif first == "acl":
                _acl(ledger, line, words)
            else:
                _submit(ledger, line, event(step), wanted or "applied")
    return ledger


def event(line):
    """The JSON form of `ann granted doc principal=bob allow=read`."""
    actor, verb, subject, *words = line.split()
    field = "group" if verb in ("added", "removed") else "resource"
    return {"type": TYPES[verb], "actor": principal(actor), field: subject, **fields(words)}


def fields(words):
    found = {}
    for field, value in (word.split("=", 1) for word in words):
        if field == "rows":
            found["acl"] = [_row(*row.rsplit(":", 1)) for row in value.split(",") if row]
        elif field in ("allow", "deny", "rights"):
            found[field] = value.split(",")
        elif field in ("principal", "owner", "member") and value not in _CONSTANTS:
            found[field] = principal(value)
        else:
            found[field] = _CONSTANTS.get(value, value)
    return found


def _submit(ledger, line, event, wanted):
    try:
        entry = ledger.submit(event)
        got, why = entry.reason if entry.outcome == "refused" else entry.outcome, entry.detail
    except Invalid as error:
        got, why = "invalid", error
    assert got == wanted, f"{line}: got {got}: {why}"


def _check(ledger, line, words, wanted):
    rules, state = ledger.rules, ledger.state
    user, action, resource, kind = principal(words[0]), words[1], words[2], fields(words[3:]).get("kind")
    allowed, steps = rules.explain(state, user, action, resource, kind)
    assert ledger.check(user, action, resource, kind) == allowed == wanted, f"{line}: {steps}"
    assert steps, f"{line}: no explanation"
    if user in state.users():
        assert (user in rules.who(state, resource, action, kind)) == wanted, f"{line}: who"
    if kind is None and not is_named_principal(resource):
        assert (resource in rules.what(state, user, action)) == wanted, f"{line}: what"


def _acl(ledger, line, words):
    node = ledger.state.node(words[0])
    assert node is not None, f"{line}: does not exist"
    for field, wanted in fields(words[1:]).items():
        if field == "acl":
            got = {
                name: (row.allow, row.deny) for name, row in ledger.rules.acl(ledger.state, node.id).items()
            }
            wanted = {row["principal"]: (tuple(row["allow"]), tuple(row["deny"])) for row in wanted}
        else:
            got = getattr(node, field)
        assert got == wanted, f"{line}: {field} is {got}"


def _row(name, text):
    rights = sorted(text.split("+"))
    return {
        "principal": principal(name),
        "allow": [right for right in rights if not right.startswith("-")],
        "deny": [right[1:] for right in rights if right.startswith("-")],
    }
