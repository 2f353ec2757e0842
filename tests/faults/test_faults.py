import os

import pytest

from tests.faults.harness import run


@pytest.mark.slow
async def test_no_fault_loses_or_repeats_an_event_or_allows_after_a_revoke():
    report = await run(faults=None, nodes=2, seed=1)
    assert report.violations == []
    assert len(report.faults) == 12 if os.environ.get("CI") else len(report.faults) >= 10
    assert report.counts["events acknowledged"] > 100
    assert report.counts["checks after a revoke"] > 100
    assert report.counts["saved states compared with the log"] > 0
    assert report.counts["corrections"] > 10
    assert report.counts["checks after a deadline"] > 100
    assert report.counts["grants that expired"] > 10
    assert report.counts["answers of 503"] > 0
