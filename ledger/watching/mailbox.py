"""What a receiver is owed: its place in the log, the messages that wait, and the alerts being summed up."""

import shlex
from datetime import datetime

import msgspec
from msgspec import Struct

from ledger.watching.config import Pacing
from ledger.watching.webhooks import Webhook
from ledger.wire.alerts import Alert

MAX_EXAMPLES = 3


class Burst(Struct):
    """One rule's alerts that were logged without a pause. Those past the first few are held for a summary."""

    recorded_at: datetime  # That of the last alert.
    seen_at: datetime  # By the watcher's clock, as is `held_at`.
    held_at: datetime
    length: int = 0
    held: int = 0
    last_position: int = 0
    examples: list[Alert] = []


class Mailbox(Struct):
    """One receiver's share of the watcher's state. Each rule has its own burst, so none drowns another."""

    ledger: str
    cursor: str | None = None
    waiting: list[Webhook] = []
    bursts: dict[str, Burst] = {}

    def add(self, alert: Alert, pacing: Pacing, now: datetime) -> None:
        """Queue an alert, or count it towards a summary."""
        burst = self.bursts.get(alert.rule)
        if burst is None or (alert.recorded_at - burst.recorded_at).total_seconds() > pacing.quiet_seconds:
            if burst is not None:
                self._sum_up(burst, now)
            burst = self.bursts[alert.rule] = Burst(alert.recorded_at, now, now)
        burst.recorded_at = alert.recorded_at
        burst.seen_at = now
        burst.length += 1
        if burst.length <= pacing.burst:
            self._queue(alert)
            return
        if not burst.held:
            burst.held_at = now
        burst.held += 1
        burst.last_position = alert.position
        if len(burst.examples) < MAX_EXAMPLES:
            burst.examples.append(alert)

    def release(self, pacing: Pacing, now: datetime, *, everything: bool = False) -> None:
        """Queue a summary of each burst that has ended, or that has been held for long."""
        for burst in self.bursts.values():
            has_ended = (now - burst.seen_at).total_seconds() >= pacing.quiet_seconds
            if everything or has_ended or (now - burst.held_at).total_seconds() >= pacing.summary_seconds:
                self._sum_up(burst, now)

    def _queue(self, alert: Alert) -> None:
        data = {"ledger": self.ledger, **msgspec.to_builtins(alert)}
        self.waiting.append(Webhook(alert.id, f"alert.{alert.when}", alert.recorded_at, data))

    def _sum_up(self, burst: Burst, now: datetime) -> None:
        if burst.held == 1:
            self._queue(burst.examples[0])
        elif burst.held:
            first = burst.examples[0]
            after = first.position - 1
            command = f"acl-ledger alerts {self.ledger} --rule {shlex.quote(first.rule)}"
            data = {
                "ledger": self.ledger,
                "text": f"{burst.held:,} more alerts by the rule {first.rule}. The first: {first.text}. "
                f"To list them all: {command} --after {after} --through {burst.last_position} --config FILE",
                "rule": first.rule,
                "count": burst.held,
                "after": after,
                "through": burst.last_position,
                "examples": msgspec.to_builtins(burst.examples),
            }
            self.waiting.append(Webhook(f"{first.id}_to_{burst.last_position}", "alert.summary", now, data))
        burst.held = 0
        burst.examples = []
