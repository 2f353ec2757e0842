"""A data directory that the last release wrote, with its embedded database, opens and answers the same."""

import asyncio
import signal
from dataclasses import dataclass
from urllib.parse import urlencode

import pytest

from tests.releases.release import TODAY
from tests.releases.samples import LATE_EVENTS, RULE_SETS, as_given_before, day, events_for
from tests.support.api import added, created, deleted
from tests.support.postgres import connected
from tests.support.processes import Served, eventually

pytestmark = pytest.mark.slow

HISTORIES = {rules: (rules, "record") for rules in RULE_SETS} | {"enforced": ("standard", "enforce")}
SNAPSHOT_AT = 80  # The rest of each log comes after its snapshot.
VIEWS = {
    "resources": "ledger, resource, kind, name, parent, owner, inherit, status, created, changed",
    "acl": "ledger, resource, principal, allow, deny, changed",
    "memberships": "ledger, group_id, member, added",
}


@dataclass
class Upgrade:
    """Today's node, and what the old one said before it stopped. `answers` is by subject, then question."""

    server: Served
    tokens: dict
    answers: dict
    views: dict
    namesakes: list


@pytest.fixture(scope="module")
async def upgrade(old_release, tmp_path_factory):
    data_dir = tmp_path_factory.mktemp("upgrade")
    async with old_release.served(data_dir, script="serve_with_snapshots") as old:
        namesakes = await use_a_name_twice(old.api)
        tokens = await fill(old)
        await projections_settle(old.api)
        views, answers = await asyncio.gather(read_views(old_release, data_dir), ask_all(old.api, tokens))
    async with TODAY.served(data_dir) as server:
        await projections_settle(server.api)
        yield Upgrade(server, tokens, answers, views, namesakes)


async def use_a_name_twice(api):
    """Return the tokens of a user who is deleted, and of the next user of that name."""
    ledger = await api.new_ledger("rehired")
    leaver = await ledger.with_new_token("audit", user="user:jo")
    await ledger.apply(deleted("system", "user:jo"))
    return [leaver.token, (await ledger.with_new_token("audit", user="user:jo")).token]


async def fill(server):
    """Write the ledgers, with snapshots part of the way through, and return the tokens by name."""
    api, tokens = server.api, {"admin": {"token": server.token}}

    async def issue(name, *scopes, **limits):
        tokens[name] = await api.ok("POST", "/v1/tokens", {"name": name, "scopes": scopes, **limits})

    for name, (rules, mode) in HISTORIES.items():
        ledger = await api.new_ledger(name, rules=rules, mode=mode)
        await ledger.submit(*events_for(rules)[:SNAPSHOT_AT])
    await (await api.new_ledger("late", mode="record")).apply(*LATE_EVENTS)
    await (await api.new_ledger("marked")).apply(created("ann", "mark", name="from the log"))
    await issue("checker", "check", expires_at="2999-01-01T00:00:00Z")
    await issue("ann", "audit", ledger="standard", user="user:ann")
    await issue("revoked before", "audit")
    await issue("revoked after", "audit")
    await api.ok("DELETE", f"/v1/tokens/{tokens['revoked before']['id']}")

    server.popen.send_signal(signal.SIGUSR1)
    await server.line_with("snapshots are taken")

    for name, (rules, _) in HISTORIES.items():
        await api.ledger(name).submit(*events_for(rules)[SNAPSHOT_AT:])
    await issue("irods", "audit", ledger="irods")
    await api.ok("DELETE", f"/v1/tokens/{tokens['revoked after']['id']}")
    return {name: issued["token"] for name, issued in tokens.items()}


async def projections_settle(api):
    """Wait for the projector, which rebuilds a projection whose version has changed."""

    async def is_settled(ledger):
        statuses = (await ledger.get("projections"))["projections"]
        return statuses and all(not each["live"]["lag"] and not each.get("rebuild") for each in statuses)

    for name in ("system", "late", *HISTORIES):
        await eventually(lambda name=name: is_settled(api.ledger(name)))


async def read_views(release, data_dir):
    url = await release.run("database-url", "--data-dir", data_dir, "--login", "admin")
    async with connected(url.out.strip()) as connection:
        return {
            view: await connection.fetch(
                f"SELECT {columns} FROM projections.{view} WHERE ledger = ANY($1) ORDER BY 1, 2, 3",
                list(HISTORIES),
            )
            for view, columns in VIEWS.items()
        }


def question(ledger, path, token="admin", **query):
    given = {name: value for name, value in query.items() if value is not None}
    return token, f"/v1/ledgers/{ledger}/{path}".rstrip("/") + f"?{urlencode(given)}"


def about_a_history(name):
    every = {"limit": 1000}
    for path in ("", "activity", "log/checkpoint"):
        yield question(name, path)
    yield question(name, "proof", position=50)
    for filters in ({}, {"resource": "r1"}, {"subtree": "r2"}, {"principal": "user:bob", "since": day(30)}):
        yield question(name, "events", **filters, **every)
    yield question(name, "report/violations", **every)
    yield question(name, "diff", action="read", **{"from": 30}, **every)
    yield question(name, "diff", action="update", **{"from": day(20), "to": day(90)}, **every)
    for user, resource in (("user:ann", "r1"), ("user:bob", "r2"), ("user:dé", "r6")):
        yield question(name, "spans", principal=user, action="read", resource=resource)
    for at in (None, 40, day(70)):
        for report in ("holdings", "public", "unmanaged"):
            yield question(name, f"report/{report}", at=at, **every)
        yield question(name, "what", principal="user:cy", action="read", at=at)
        for resource in ("r2", "r6"):
            asked = {"resource": resource, "at": at}
            yield question(name, "acl", **asked)
            yield question(name, "who", action="read", **asked)
            yield question(name, "check", principal="user:bob", action="read", explain="true", **asked)


def about_late_entries():
    """Only an answer at a position is final. Those for now, and for a time, may be put right."""
    for at in range(1, len(LATE_EVENTS) + 1):
        yield question("late", "acl", resource="plan", at=at)
        yield question("late", "who", action="read", resource="plan", at=at)
        yield question("late", "check", principal="user:bob", action="read", resource="plan", at=at)


def about_tokens(tokens):
    yield "admin", "/v1/tokens"
    yield question("system", "events")
    for token in tokens:
        for ledger in ("standard", "irods"):
            yield question(ledger, "what", token, principal="user:ann", action="read")
            yield question(ledger, "check", token, principal="user:bob", action="read", resource="r6")


async def ask_all(api, tokens):
    subjects = {name: about_a_history(name) for name in HISTORIES}
    subjects |= {"late": about_late_entries(), "tokens": about_tokens(tokens)}
    return {subject: await ask(api, tokens, questions) for subject, questions in subjects.items()}


async def ask(api, tokens, questions):
    """Return the answer to each question. Of an error, only the status is kept."""
    answers = {}
    for token, path in questions:
        reply = await api.using(tokens[token]).call("GET", path)
        assert reply.status in (200, 401, 403, 404), (path, reply.body)
        answers[token, path] = reply.body if reply.status == 200 else reply.status
    return answers


@pytest.mark.parametrize("subject", [*HISTORIES, "late", "tokens"])
async def test_the_answers_are_those_of_the_release_that_wrote_it(upgrade, subject):
    before = upgrade.answers[subject]
    today = await ask(upgrade.server.api, upgrade.tokens, before)
    for asked, old in before.items():
        assert as_given_before(today[asked], old) == old, asked


def test_the_compared_answers_are_not_empty(upgrade):
    for name in HISTORIES:
        answers = [each for each in upgrade.answers[name].values() if isinstance(each, dict)]
        filled = {field for answer in answers for field, value in answer.items() if value}
        assert filled >= {"events", "buckets", "spans", "gained", "holdings", "users", "resources"}, name
        assert not any(event.get("late") for answer in answers for event in answer.get("events", ()))
    assert {each for each in upgrade.answers["tokens"].values() if isinstance(each, int)} >= {401, 403}
    assert all(upgrade.views.values())


async def test_the_sql_views_hold_the_same_rows(upgrade):
    assert await read_views(TODAY, upgrade.server.data_dir) == upgrade.views


async def test_a_deletion_before_the_snapshot_ends_the_leavers_token_alone(upgrade):
    ledger = upgrade.server.api.ledger("rehired")
    assert (upgrade.server.data_dir / "snapshots" / "rehired").exists()
    assert [(await ledger.using(each).call("GET", "events")).status for each in upgrade.namesakes] == [
        401,
        200,
    ]


async def test_the_node_goes_by_the_log_and_leaves_that_releases_snapshots_alone(upgrade):
    server = upgrade.server
    assert {path.name for path in (server.data_dir / "snapshots").iterdir()} >= {"system", "late", *HISTORIES}
    assert (await server.api.ledger("marked").get("acl", resource="mark"))["name"] == "from the log"


async def test_every_ledger_verifies(upgrade):
    data_dir = upgrade.server.data_dir
    commands = [
        ["verify", "--ledger", name, "--data-dir", data_dir] for name in ("system", "late", *HISTORIES)
    ]
    assert [result for result in await TODAY.run_each(commands) if result.status] == []


async def test_an_old_ledger_takes_more_events_and_knows_the_old_ones(upgrade):
    ledger = upgrade.server.api.ledger("marked")
    position = await ledger.apply(added("system", "role:admin", "newcomer"))
    assert [event["position"] for event in await ledger.pages("events", "events")] == [0, 1, position]
    (repeated,) = await upgrade.server.api.ledger("standard").submit(events_for("standard")[0])
    assert repeated["position"] == 1
