"""Following a pipe that stays open."""

import asyncio
import json
import os

import pytest

from ledger.client import Client
from ledger.importing import import_files
from ledger.importing.diagnostics import SourceLocation
from ledger.importing.follow import FeedFollower
from ledger.importing.input import pipes
from ledger.importing.input.pipes import Line, arriving_lines
from ledger.model.errors import Invalid, Unavailable
from tests.support.api import created, granted, revoked
from tests.support.importing import write
from tests.support.processes import Process

PLAN = created("ann", "plan")
GRANT = granted("ann", "plan", "ben", "read")
REVOKE = revoked("ann", "plan", "ben")


async def followed(ledger, *batches, token=None, **options):
    """Follow batches of events or of text. A function among them is called with the ledger instead."""
    reports, alerts = [], []

    def lines(remote):
        number = 0
        for batch in batches:
            if callable(batch):
                batch(remote)
                continue
            texts = [each if isinstance(each, str) else json.dumps(each) for each in batch]
            yield [Line(SourceLocation("pipe", number := number + 1), text) for text in texts]

    def work():
        with Client(ledger.url, token or ledger.token) as client:
            remote = client.ledger(ledger.name)
            FeedFollower(remote, reports.append, alerts.append, **options).run(lines(remote))

    await asyncio.to_thread(work)
    return [report.summary for report in reports], alerts


async def test_a_line_is_logged_while_the_pipe_stays_open(api, tmp_path):
    ledger = await api.new_ledger()
    os.mkfifo(pipe := tmp_path / "feed")
    env = {"ACL_LEDGER_URL": ledger.url, "ACL_LEDGER_TOKEN": ledger.token}
    async with Process("import", ledger.name, pipe, "--follow", env=env) as command:
        with await asyncio.to_thread(pipe.open, "w") as feed:
            print(json.dumps([PLAN, GRANT]), file=feed, flush=True)
            await command.line_with("Logged 2 events")
            assert await ledger.allows("ben", "read", "plan")
            print("{oops", json.dumps(REVOKE), sep="\n", file=feed, flush=True)
            await command.line_with("Logged 1 event")
            assert not await ledger.allows("ben", "read", "plan")
        await command.line_with("1 line was set aside")
        assert await asyncio.to_thread(command.popen.wait) == 2
        assert f"set aside {pipe}, line 2: is not valid JSON" in command.output


async def test_a_pipe_and_a_file_of_the_same_lines_log_each_event_once(api, tmp_path):
    ledger = await api.new_ledger()
    await followed(ledger, [PLAN, GRANT], [REVOKE], [GRANT])
    assert await ledger.allows("ben", "read", "plan")
    path = write(tmp_path / "all.jsonl", "\n".join(map(json.dumps, [PLAN, GRANT, REVOKE, GRANT])))

    def from_file():
        with Client(ledger.url, ledger.token) as client:
            return import_files(client.ledger(ledger.name), path).summary

    assert (await asyncio.to_thread(from_file)).repeated == 4
    (again,), _ = await followed(ledger, [PLAN, GRANT, REVOKE, GRANT])
    assert (again.logged, again.repeated) == (0, 4)
    assert "neither an id nor a time" in again.warnings[0]


async def test_a_bad_line_logs_none_of_its_events_and_holds_up_no_other(api):
    ledger = await api.new_ledger()
    half_bad = [granted("ann", "plan", "cy", "read", id="cy"), granted("ann", "plan", "cy", "fly")]
    _, alerts = await followed(ledger, [PLAN, "plain text", half_bad, GRANT])
    assert [alert.split(": ")[0] for alert in alerts] == ["set aside pipe, line 2", "set aside pipe, line 3"]
    assert await ledger.allows("ben", "read", "plan")
    assert not await ledger.allows("cy", "read", "plan")
    await followed(ledger, [half_bad, half_bad[0]])
    assert await ledger.allows("cy", "read", "plan")


async def test_what_only_the_service_finds_bad_is_set_aside_too(api):
    ledger = await api.new_ledger()
    token = (await api.with_new_token("submit")).token
    _, alerts = await followed(ledger, [PLAN, granted("ann", "plan", "cy", "fly"), GRANT], token=token)
    assert [alert.split(": ")[0] for alert in alerts] == ["set aside pipe, line 2"]
    assert await ledger.allows("ben", "read", "plan")


async def test_the_copy_follows_what_others_log(api):
    ledger = await api.new_ledger()
    other = GRANT | {"id": "other"}
    summaries, alerts = await followed(ledger, [PLAN], lambda remote: remote.submit(other), [other, REVOKE])
    assert [(each.logged, each.repeated) for each in summaries] == [(1, 0), (1, 1)]
    assert not alerts


async def test_a_dry_run_builds_on_earlier_lines_and_logs_nothing(api):
    ledger = await api.new_ledger()
    summaries, _ = await followed(ledger, [PLAN], [GRANT], dry_run=True)
    assert [each.applied for each in summaries] == [1, 1]
    assert await ledger.size() == 1


async def test_a_lost_answer_is_waited_out_and_logs_nothing_twice(api):
    ledger = await api.new_ledger()

    def lose_one_answer(remote):
        def submit_batch(events):
            del remote.submit_batch
            remote.submit_batch(events)
            raise Unavailable("no whole answer came")

        remote.submit_batch = submit_batch

    _, alerts = await followed(ledger, lose_one_answer, [PLAN, GRANT])
    assert alerts == ["waiting for the service: no whole answer came"]
    assert await ledger.size() == 3


async def test_the_feed_of_another_system_stops_the_command(api):
    with pytest.raises(Invalid, match="--rules arvados"):
        await followed(await api.new_ledger(), [{"uuid": "demo1-tpzed-ann000000000000"}])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_lines_keep_their_numbers_and_a_long_one_is_cut_off(tmp_path, monkeypatch, encoding):
    monkeypatch.setattr(pipes, "MAX_LINE_CHARACTERS", 20)
    with write(tmp_path / "in", f'["é"]\r\n\r\n[{"1," * 50}1]\r\n[2]'.encode(encoding)).open() as given:
        monkeypatch.setattr("sys.stdin", given)
        first, long, last = (line for batch in arriving_lines("-", None) for line in batch)
    assert first.as_file().read() == '["é"]'.encode()
    assert last == Line(SourceLocation("standard input", 4), "[2]")
    with pytest.raises(Invalid, match="line 3: is over the limit"):
        long.as_file()


def test_a_plain_file_is_not_followed(tmp_path):
    with pytest.raises(Invalid, match="tail -n"):
        next(arriving_lines(str(write(tmp_path / "feed.jsonl", "{}")), None))
