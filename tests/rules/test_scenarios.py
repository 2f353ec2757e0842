"""tests/scenarios, run in memory. Each check is also asked through `explain`, `who` and `what`."""

import re
from pathlib import Path

import pytest

from ledger.rules import RULE_SETS
from tests.support.notation import play, scenarios

ROOT = Path(__file__).parents[2]
FILES = sorted((ROOT / "tests" / "scenarios").glob("*.txt"))


@pytest.mark.parametrize(
    ("rules", "mode", "lines"),
    [
        pytest.param(path.name.split(".")[0], mode, lines, id=f"{path.stem}: {title}")
        for path in FILES
        for title, mode, lines in scenarios(path.read_text())
    ],
)
def test_scenario(rules, mode, lines):
    play(rules, "\n".join(lines), mode=mode)


@pytest.mark.parametrize("rules", RULE_SETS)
def test_the_manual_has_a_page_whose_example_is_true(rules):
    page = (ROOT / "docs/reference/rules" / f"{rules}.md").read_text()
    (example,) = re.findall(r"```scenario\n(.*?)```", page, re.DOTALL)
    play(rules, example)
