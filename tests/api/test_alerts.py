"""The manual's alert rules, run by promtool on what a node really serves."""

import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support.api import created
from tests.support.metrics import scrape
from tests.support.processes import eventually

pytestmark = pytest.mark.skipif(
    shutil.which("promtool") is None and "CI" not in os.environ, reason="promtool is not installed"
)

RULES = (Path(__file__).parents[2] / "examples/production/alerts.yml").read_text()
APPENDS = 'method="POST",route="/v1/ledgers/{ledger}/events",worker="0"'

# For each alert, the series that differ from a healthy node's: a constant, or promtool's notation.
FAULTS = [
    ("NodeDown", {"up": 0}),
    ("LedgerHalted", {"acl_ledger_halted": 1}),
    ("GuardChanged", {"acl_ledger_broken_guards": 1}),
    ("DatabaseAway", {"acl_ledger_database_up": 0}),
    ("ClockWrong", {"acl_ledger_clock_skew_seconds": -11}),
    ("ProjectorDown", {"acl_ledger_projector_up": 0}),
    ("ProjectionStopped", {'acl_ledger_projection_stopped{projection="acl"}': 1}),
    ("ProjectionDiverged", {'acl_ledger_projection_diverged{projection="acl"}': 1}),
    ("ProjectionDiverged", {"acl_ledger_false_builds": "0 0 1+0x{minutes}"}),
    ("NotCompared", {"acl_ledger_last_comparison_timestamp_seconds": -86400}),
    ("ProjectionBehind", {'acl_ledger_projection_lag_entries{projection="acl"}': 1001}),
    ("LateEventsPending", {"acl_ledger_pending": 1}),
    ("SourceDisagrees", {"acl_ledger_refusals": "0+1x{minutes}"}),
    ("NotVerified", {"acl_ledger_last_verification_timestamp_seconds": -86400}),
    ("WitnessBehind", {'acl_ledger_witness_lag_entries{witness="w"}': 1001}),
    ("WitnessFails", {'acl_ledger_witness_failing{witness="w"}': 1}),
    ("RequestsFail", {f'acl_ledger_requests_total{{{APPENDS},status="503"}}': "0+120x{minutes}"}),
    (
        "AppendsSlow",
        {f'acl_ledger_request_seconds_bucket{{le="+Inf",{APPENDS}}}': "1+60x{minutes}"},
    ),
]


def case(series, alert, minutes=20):
    """A test for promtool: after these minutes of these series, this alert fires and no other does."""
    inputs = []
    for name, value in series.items():
        metric, _, labels = name.removesuffix("}").partition("{")
        values = value.format(minutes=minutes) if isinstance(value, str) else f"{value}+0x{minutes}"
        inputs.append({"series": f'{metric}{{job="acl-ledger",instance="a",{labels}}}', "values": values})
    firing = [{"labels": f'{{alertname="{alert}"}}', "value": 1}] if alert else []
    query = 'group by (alertname) (ALERTS{alertstate="firing"})'
    return {
        "name": alert or "healthy",
        "interval": "1m",
        "input_series": inputs,
        "promql_expr_test": [{"expr": query, "eval_time": f"{minutes}m", "exp_samples": firing}],
    }


async def test_each_fault_fires_its_alert_and_a_healthy_node_fires_none(node, tmp_path):
    await (await node.api.new_ledger()).apply(created("ann", "doc"))

    async def scraped_once_projected():
        text = (await scrape(node.api.using(None))).text
        return 'lag_entries{projection="acl"}' in text and text

    lines = (await eventually(scraped_once_projected)).splitlines()
    samples = (line.rpartition(" ") for line in lines if not line.startswith("#"))
    healthy = {"up": 1} | {name: float(value) for name, _, value in samples}
    cases = [case(healthy, None), case({}, "NodeDown")]
    for alert, changed in FAULTS:
        is_slow = alert in ("NotVerified", "NotCompared")
        cases.append(case(changed | {"up": 1}, alert, 7 * 60) if is_slow else case(healthy | changed, alert))
    assert {alert for alert, _ in FAULTS} == set(re.findall(r"alert: (\w+)", RULES))

    (tmp_path / "rules.yml").write_text(RULES)
    (tmp_path / "tests.yml").write_text(json.dumps({"rule_files": ["rules.yml"], "tests": cases}))
    done = subprocess.run(
        ["promtool", "test", "rules", "tests.yml"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
