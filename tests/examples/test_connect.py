import re
import shutil
from pathlib import Path

import pytest

from tests.support.postgres import execute

PAGE = Path(__file__).parents[2] / "docs/reference/connect.md"
TABLES = """
    CREATE TABLE documents (id, owner) AS VALUES ('plan', 'ann'), ('unshared', 'cy');
    CREATE TABLE shares (document, username, permission) AS VALUES ('plan', 'bob', 'write');
    CREATE TABLE members (team, username) AS VALUES ('finance', 'cy');
"""


@pytest.mark.slow
@pytest.mark.skipif(shutil.which("psql") is None, reason="needs psql")
async def test_the_how_to_works_as_it_is_written(shell, node, databases, tmp_path):
    await execute(url := await databases.empty(), TABLES)
    blocks = re.findall(r"```(sh|python)\n(.*?)```", PAGE.read_text(), re.DOTALL)
    # In `a && b`, a failure of `a` does not end a script, so each block's status is tested.
    steps = [code if language == "sh" else f"python - <<'END'\n{code}END\n" for language, code in blocks]
    script = "".join(f"{step}test $? = 0\n" for step in steps)
    api = node.api
    output = await shell(
        script, tmp_path, ACL_LEDGER_URL=api.url, ACL_LEDGER_TOKEN=api.token, ACL_LEDGER_OUTBOX=url
    )
    assert "1 delivered, of which 0 refused" in output
    assert re.search(r"Bob could read it from position \d+ to \d+", output)
