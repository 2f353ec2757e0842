"""What receivers on loopback get from a watcher, whatever fails around it."""

import asyncio
import json
import logging
import random
import signal
from dataclasses import replace

import pytest
from aiohttp import web
from standardwebhooks import Webhook, WebhookVerificationError

from ledger.model.errors import Conflict, Invalid, Tampered
from ledger.watching import watcher
from ledger.watching.state import sole_state
from tests.support.api import added, created, deleted, granted, updated
from tests.support.auditing import ledger_with
from tests.support.processes import Process, eventually, run_command
from tests.support.receivers import SECRET, receiving, watcher_of, watching

PLAN = "system created plan kind=folder owner=ann"
PUBLISH = granted("ann", "plan", "everyone", "read")


@pytest.fixture
async def inbox():
    async with receiving() as inbox:
        yield inbox


@pytest.fixture(autouse=True)
def prompt_retries(monkeypatch):
    monkeypatch.setattr(watcher, "FIRST_RETRY_SECONDS", 0.01)
    monkeypatch.setattr(watcher, "LONGEST_RETRY_SECONDS", 0.05)


def answering(status, **headers):
    async def answer():
        return web.Response(status=status, headers=headers)

    return answer


async def test_standardwebhooks_verifies_an_alert_by_either_secret_and_no_changed_one(api, inbox, tmp_path):
    ledger = await ledger_with(api, PLAN)
    newer = "whsec_" + "QUJD" * 8
    async with watching(ledger, tmp_path, inbox.table("siem", secret=f"{newer} {SECRET}")):
        await ledger.apply(PUBLISH)
        message = await inbox.first("alert.public")
    assert message["data"]["ledger"] == ledger.name
    assert message["data"]["gains"] == [{"principal": "everyone", "resource": "plan", "actions": ["read"]}]
    body, headers = inbox.taken[0]
    assert Webhook(newer).verify(body, headers)["id"] == headers["webhook-id"]
    with pytest.raises(WebhookVerificationError):
        Webhook(SECRET).verify(body.replace(b"plan", b"plot"), headers)


async def test_a_hanging_receiver_holds_up_no_other(api, inbox, tmp_path):
    ledger = await ledger_with(api, PLAN)
    released = asyncio.Event()

    async def hang():
        await released.wait()
        return web.Response()

    async with receiving() as slow:
        slow.answer = hang
        async with watching(ledger, tmp_path, slow.table("slow") + inbox.table("siem")):
            await ledger.apply(PUBLISH)
            await eventually(lambda: slow.attempts)
            await ledger.apply(added("system", "role:admin", "bob"))
            await inbox.first("alert.admin")
            assert not slow.taken
            released.set()
            await slow.first("alert.admin")


async def test_a_redirect_is_a_failure_that_others_hear_of_and_no_secret_is_logged(
    api, inbox, tmp_path, caplog
):
    caplog.set_level(logging.DEBUG, "ledger.watching")
    ledger = await ledger_with(api, PLAN)
    await ledger.apply(PUBLISH)
    async with receiving() as moved, receiving() as target:
        moved.answer = answering(307, Location=target.url)
        text = "patience_seconds = 0.01\n" + moved.table("moved") + inbox.table("siem", rules=["admin"])
        async with watching(ledger, tmp_path, text):
            assert "receiver moved: it answered 307" in (await inbox.first("watch.failed"))["data"]["text"]
        moved.answer = None
        async with watching(ledger, tmp_path, text):
            await inbox.first("watch.recovered")
    assert not target.attempts
    assert not inbox.messages("alert")
    assert len(moved.attempts) > len(moved.taken) == 1
    assert len({(body, headers["webhook-id"]) for body, headers in moved.attempts}) == 1
    written = caplog.text + (tmp_path / "state").read_text()
    assert "answered 307" in written
    assert not any(secret in written for secret in ("hush-hush", SECRET[6:], ledger.token))


async def test_a_flood_is_summed_up_in_full_and_buries_no_other_rule(api, inbox, tmp_path):
    ledger = await ledger_with(api, PLAN)
    flood = [updated("bob", "plan")] * 600
    await ledger.submit(*flood, added("system", "role:admin", "cy"), *flood)
    async with watcher_of(ledger, tmp_path, inbox.table("siem")) as watcher:
        await watcher.run_once()
    types = [each["type"] for each in inbox.messages()]
    assert types == ["alert.refused"] * 10 + ["alert.admin", "alert.summary"]
    summary = inbox.messages()[-1]["data"]
    assert summary["count"] == 1190
    command = summary["text"].partition("all: acl-ledger ")[2].replace("FILE", str(tmp_path / "watch.toml"))
    listed = await run_command(*command.split(), "--json", "--url", api.url, "--token", api.token)
    assert len(json.loads(listed.out)["alerts"]) == 1190


async def test_a_summary_that_was_held_at_a_stop_is_sent_after_the_next_start(api, inbox, tmp_path):
    ledger = await ledger_with(api, PLAN)
    await ledger.submit(*[updated("bob", "plan")] * 5)
    async with watching(ledger, tmp_path, "burst = 1\n" + inbox.table("siem")):
        await inbox.first("alert.refused")
    async with watching(ledger, tmp_path, "quiet_seconds = 0.01\n" + inbox.table("siem")):
        assert (await inbox.first("alert.summary"))["data"]["count"] == 4


async def test_a_service_that_stays_unavailable_is_an_alert_and_so_is_its_return(api, inbox, tmp_path):
    ledger = await ledger_with(api, PLAN)
    text = "patience_seconds = 0.05\n" + inbox.table("siem")
    async with receiving() as proxy:
        proxy.answer = answering(502)
        async with watching(replace(ledger, url=proxy.url), tmp_path, text):
            assert "cannot be read" in (await inbox.first("watch.failed"))["data"]["text"]
    async with watching(ledger, tmp_path, text):
        await inbox.first("watch.recovered")


async def test_a_changed_guard_and_a_halt_are_each_one_alert(node, inbox, tmp_path):
    ledger = await ledger_with(node.api, PLAN)
    async with watching(ledger, tmp_path, inbox.table("siem")):
        node.service.background_verifier.guards.broken.append("a trigger is disabled")
        await inbox.first("integrity.failed")
        node.service.live_ledger(ledger.name).halt(Tampered("entry 1 was changed", 1))
        await eventually(lambda: inbox.messages("integrity")[1:])
    guard, halt = (each["data"]["text"] for each in inbox.messages("integrity"))
    assert guard.endswith("a trigger is disabled")
    assert halt.endswith("has halted: entry 1 was changed")


async def test_a_misspelt_folder_stops_the_watcher_and_a_deleted_one_is_an_alert(api, inbox, tmp_path):
    ledger = await ledger_with(api, PLAN)
    text = inbox.table("siem") + "[rules.plans]\nwhen = 'access'\nunder = '{}'"
    async with watcher_of(ledger, tmp_path, text.format("plam")) as watcher:
        with pytest.raises(Invalid, match=r"rules\.plans\.under: .* Did you mean 'plan'"):
            await watcher.run()
    async with watching(ledger, tmp_path, text.format("plan")):
        await ledger.apply(deleted("ann", "plan"))
        assert "plan, which does not exist" in (await inbox.first("watch.failed"))["data"]["text"]


def test_a_state_serves_one_watcher_of_one_ledger(tmp_path):
    with sole_state(tmp_path / "state", "docs") as state:
        state.save()
        with pytest.raises(Conflict), sole_state(tmp_path / "state", "docs"):
            pass
    with pytest.raises(Invalid, match="is for the ledger docs"), sole_state(tmp_path / "state", "other"):
        pass


@pytest.mark.slow
async def test_a_watcher_that_is_killed_at_random_loses_no_alert(api, client, inbox, tmp_path):
    chance = random.Random(3)
    ledger = await ledger_with(api, PLAN)
    await ledger.apply(PUBLISH)
    config = tmp_path / "watch.toml"
    pacing = "poll_seconds = 0.01\nburst = 12\nquiet_seconds = 0.2\n"
    config.write_text(pacing + inbox.table("siem"))

    async def dawdle():
        await asyncio.sleep(chance.uniform(0, 0.01))
        return web.Response(status=chance.choice([200] * 30 + [500]))

    def told():
        positions = set()
        for each in (message["data"] for message in inbox.messages("alert")):
            covered = range(each["after"], each["through"]) if "through" in each else [each["position"] - 1]
            assert len(covered) == (each["count"] if "through" in each else 1)
            positions.update(position + 1 for position in covered)
        return positions

    inbox.answer = dawdle
    flags = "--config", config, "--after", 0, "--url", api.url
    async with Process("watch", ledger.name, *flags, env={"ACL_LEDGER_TOKEN": api.token}) as process:
        for round in range(6):
            await process.line_with("watching")
            last = await ledger.apply(*(created("ann", f"f{round}-{n}", parent="plan") for n in range(20)))
            await asyncio.sleep(chance.uniform(0, 0.25))
            await process.stop(signal.SIGKILL)
            process.start()
        await eventually(lambda: told() == set(range(2, last + 1)))
    bodies = {headers["webhook-id"]: body for body, headers in inbox.attempts}
    assert all(bodies[headers["webhook-id"]] == body for body, headers in inbox.attempts)
