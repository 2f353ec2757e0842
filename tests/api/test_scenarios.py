"""Every scenario over HTTP. Each question is asked when its line is reached, and again afterwards for
that position, where the projections answer and `who` and `what` must agree."""

from functools import partial
from pathlib import Path

import pytest

from ledger.model.names import is_named_principal
from tests.support import notation

STATUS = {"applied": 201, "flagged": 201, "forbidden": 403, "not_found": 404, "conflict": 409, "invalid": 422}
SCENARIOS = [
    pytest.param(path.name.partition(".")[0], mode, lines, id=f"{path.stem}: {title}")
    for path in sorted(Path(__file__).parent.with_name("scenarios").glob("*.txt"))
    for title, mode, lines in notation.scenarios(path.read_text())
]


@pytest.mark.parametrize(("rules", "mode", "lines"), SCENARIOS)
async def test_scenario(api, rules, mode, lines):
    ledger, position, questions = await api.new_ledger(rules=rules, mode=mode), 0, []
    for line in map(str.strip, lines):
        if not line or line.startswith("#"):
            continue
        step, _, wanted = line.partition(" -> ")
        first, *words = step.split()
        if first in ("?", "acl"):
            ask = (
                partial(check, ledger, line, words, wanted == "yes")
                if first == "?"
                else partial(acl, ledger, line, words)
            )
            await ask(None)
            questions.append(partial(ask, position))
            continue
        wanted, reply = wanted or "applied", await ledger.call("POST", "events", notation.event(step))
        assert reply.status == STATUS[wanted], (line, reply.body)
        if wanted != "invalid":
            position += 1
            assert reply.body["position"] == position, line
            assert reply.body["reason" if reply.status > 400 else "outcome"] == wanted, line
    for ask in questions:
        await ask()


async def check(ledger, line, words, allowed, at):
    user, action, resource = notation.principal(words[0]), words[1], words[2]
    asked = {"action": action, "resource": resource, "at": at, **notation.fields(words[3:])}
    assert (await ledger.get("check", principal=user, **asked))["allowed"] == allowed, (line, at)
    if at is None:
        return
    if "kind" not in asked and not is_named_principal(resource):
        found = await ledger.pages("what", "resources", principal=user, action=action, at=at, limit=3)
        assert (resource in found) == allowed, (line, "what")
    who = await ledger.call("GET", "who", **asked)
    if who.status == 404:
        assert not allowed, (line, "who")
    elif user == "anonymous":
        assert (who.body["open_to"] == "everyone") == allowed, (line, "who")
    elif user != "system" and (user in who.body["users"] or not who.body["open_to"]):
        assert (user in who.body["users"]) == allowed, (line, "who")


async def acl(ledger, line, words, at):
    answer, wanted = await ledger.get("acl", resource=words[0], at=at), notation.fields(words[1:])
    if "acl" in wanted:
        wanted["acl"].sort(key=lambda row: row["principal"])
    assert {field: answer[field] for field in wanted} == wanted, (line, at)
