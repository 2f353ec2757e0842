"""Histories with times, delivered as real feeds deliver them."""

import random
from datetime import UTC, datetime, timedelta

from msgspec.structs import replace

from tests.support.histories import generate
from tests.support.processes import eventually

START = datetime(2025, 1, 1, tzinfo=UTC)
DELIVERIES = ("shuffled", "some late", "always behind", "backfilled")


def day(number):
    return (START + timedelta(number)).isoformat().replace("+00:00", "Z")


def timed_history(rules, seed, length):
    """A `record` history whose events have ids and times. Some share a time."""
    history = generate(rules, "record", seed, length, resources=8)
    history.events = [
        replace(event, id=f"e{number}", occurred_at=START + timedelta(number * 3 // 4))
        for number, event in enumerate(history.events)
    ]
    return history


def delivered(events, delivery, seed):
    chance = random.Random(f"{delivery} {seed}")
    cut = chance.randrange(len(events) // 3, len(events))
    delays = {
        "shuffled": lambda number: chance.uniform(0, 100 * len(events)),
        "some late": lambda number: 6 * (chance.random() < 0.1),
        "always behind": lambda number: 7 * (number % 2),
        "backfilled": lambda number: len(events) * (number < cut),
    }
    arrivals = [number + delays[delivery](number) for number in range(len(events))]
    return [events[number] for number in sorted(range(len(events)), key=arrivals.__getitem__)]


def in_order(events):
    """By time, and among equal times by arrival."""
    return sorted(events, key=lambda event: event.occurred_at)


async def settled(ledger):
    """Wait until no late entry is pending."""

    async def is_settled():
        return not (await ledger.get())["pending"]

    await eventually(is_settled)
