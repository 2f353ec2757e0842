"""Audit questions on a real history, each asked of a node that has just started."""

import gzip
import json
from collections import Counter
from datetime import datetime, timedelta
from statistics import median

from bench.figures import ms, row, seconds_of
from bench.stage import serving

SPANS_ASKED = 20


async def measure(stage, folder):
    """Time `diff`, `spans` and a review on the history in a folder.

    `folder` has ledger.json (the settings), events.jsonl.gz, and expected.jsonl.gz (answers of `who`).
    """
    events, expected = (_read(folder / f"{name}.jsonl.gz") for name in ("events", "expected"))
    async with serving(stage) as node:
        await node.create("real", **json.loads((folder / "ledger.json").read_text()))
        await node.fill("real", events)

    async with serving(stage) as node:
        last = datetime.fromisoformat(events[-1]["occurred_at"])
        diffs = []
        spans = []
        for year, action in enumerate(("read", "write", "manage") * 2):
            start, stop = ((last - timedelta(days=365 * back)).isoformat() for back in (year + 1, year))
            diffs.append(await seconds_of(node.get("/real/diff", action=action, to=stop, **{"from": start})))
        for line in [line for line in expected if line["users"]][:: len(expected) // SPANS_ASKED]:
            asked = {"principal": line["users"][-1], "action": line["action"], "resource": line["resource"]}
            spans.append(await seconds_of(node.get("/real/spans", **asked)))
        for work, times in (("First page of a year's diff", diffs), ("Spans", spans)):
            ours = f"{ms(median(times))}, {ms(max(times))}"
            row(
                f"{work}, {len(events):,} real events: median, slowest",
                ours,
                target="< 1 s",
                met=max(times) < 1,
            )
    await _review(stage, events)


async def _review(stage, events):
    """Time a review of the resource that holds most. Its items are read once it lies in the past."""
    ((top, _),) = Counter(event["parent"] for event in events if "parent" in event).most_common(1)
    async with serving(stage) as node:
        opening = await seconds_of(node.call("POST", "/real/reviews", {"name": "Bench", "under": top}))
        await node.fill("real", [{"type": "resource.updated", "actor": "system", "resource": top}])
    async with serving(stage) as node:
        reading = await seconds_of(node.get("/real/reviews/1/items"))
        again = await seconds_of(node.get("/real/reviews/1/items", show="undecided"))
        count = (await node.get("/real/reviews/1"))["totals"]["items"]
    row(f"Open a review of one organisation, {count:,} items", ms(opening), target="< 2 s", met=opening < 2)
    ours = f"{ms(reading)}, {ms(again)}"
    row("A page of its items with totals: the first, the next", ours, target="< 2 s", met=reading < 2)


def _read(path):
    with gzip.open(path, "rt") as lines:
        return [json.loads(line) for line in lines]
