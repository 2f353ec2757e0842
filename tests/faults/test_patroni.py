from tests.faults.patroni import CONFIGURATION
from tests.support.pages import ROOT


def test_the_manual_shows_the_configuration_that_the_harness_runs():
    page = (ROOT / "docs/reference/failover.md").read_text("utf-8")
    assert f"```yaml\n{CONFIGURATION.read_text()}```" in page
