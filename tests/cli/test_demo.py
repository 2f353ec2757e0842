import asyncio
import signal
import subprocess
from datetime import date, timedelta
from pathlib import Path

import aiohttp
import pytest

from ledger.demo import data
from ledger.model.events import type_of
from tests.support.memory import MemoryLedger
from tests.support.processes import PATIENCE_SECONDS, Process, environment


@pytest.mark.parametrize("end", [date(2028, 2, 28) + timedelta(days) for days in range(7)])
def test_the_plot_is_the_same_on_every_day_of_the_week(end):
    ledger, events = MemoryLedger(data.RULES, data.MODE), data.year_of_events(end)
    entries = [ledger.submit(event) for event in events]
    assert [(e.outcome, e.event.actor, type_of(e.event)) for e in entries if e.outcome != "applied"] == [
        ("refused", "user:chloe", "resource.updated"),
        ("flagged", "user:hugo", "permission.granted"),
        ("refused", "user:ada", "resource.deleted"),
        ("flagged", "user:kit", "resource.updated"),
        ("refused", "user:hugo", "permission.granted"),
    ]
    assert events[0].occurred_at.date() <= end - timedelta(weeks=52)
    assert end - timedelta(weeks=1) <= events[-1].occurred_at.date() < end


def pasted(line):
    """What the line prints in a shell that knows nothing of the demo, or of our PATH."""
    done = subprocess.run(
        line,
        shell=True,
        cwd="/",
        env=environment({"PATH": "/usr/bin:/bin"}),
        capture_output=True,
        text=True,
        timeout=PATIENCE_SECONDS,
    )
    assert done.returncode == 0, (line, done.stderr)
    return done.stdout


@pytest.mark.slow
async def test_all_that_the_demo_prints_works_as_it_is_and_nothing_is_left():
    async with Process("demo", "--port", 0) as demo:
        await demo.line_with("Ctrl-C")
        link, *commands = (
            line.strip() for line in demo.output.splitlines() if line.startswith("  ") and "#" not in line
        )
        outputs = await asyncio.gather(*(asyncio.to_thread(pasted, line) for line in commands))
        check, who, spans, flagged, late, expiring, review, diff, verify = outputs
        assert check.startswith("allowed\n")
        assert "user:ben" in who
        assert "user:hugo" in spans
        assert "user:kit" in flagged
        assert "/finance/forecast" in late
        assert "until" in expiring.lower()
        assert review.splitlines()[1].split()[1:4] == ["user:kit", "read", "/engineering/deploy-keys"]
        assert "user:femi" in diff
        assert verify.startswith("OK")

        async with aiohttp.ClientSession(cookie_jar=aiohttp.CookieJar(unsafe=True)) as browser:
            page = await browser.get(link)
            assert (page.status, page.url.path) == (200, "/ledgers/demo")
            await page.read()

        scratch = Path(commands[0].split()[-1])
        assert scratch.is_dir()
        assert await demo.stop(signal.SIGINT) == 0
        assert not scratch.exists()
