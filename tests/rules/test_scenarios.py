"""tests/scenarios, run in memory. Each check is also asked through `explain`, `who` and `what`."""

from pathlib import Path

import pytest

from tests.support.notation import play, scenarios

FILES = sorted((Path(__file__).parent.parent / "scenarios").glob("*.txt"))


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
