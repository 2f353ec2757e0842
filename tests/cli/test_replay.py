import json
import subprocess
import sys

import pytest

from ledger.proofs.mirror_writer import update_mirror
from tests.support.api import added, created, granted, revoked, updated
from tests.support.logs import SIGNER, MemoryLog
from tests.support.memory import MemoryLedger
from tests.support.processes import run_command

pytestmark = pytest.mark.slow


@pytest.fixture
def mirror(tmp_path):
    """Position n took effect n seconds into 2024."""
    ledger = MemoryLedger()
    ledger.submit(created("ann", "doc"))
    ledger.submit(added("system", "group:lab", "bob"))
    ledger.submit(granted("ann", "doc", "group:lab", "read"))
    ledger.submit(updated("eve", "doc"))
    ledger.submit(revoked("ann", "doc", "group:lab"))
    for _ in range(300):
        ledger.submit(updated("ann", "doc"))
    update_mirror(tmp_path, SIGNER.verifier, MemoryLog(SIGNER, ledger.encoded).file)
    return tmp_path


async def replay(mirror, *arguments):
    return await run_command("replay", mirror, "--vkey", SIGNER.verifier.vkey, *arguments)


async def test_a_mirror_answers_for_a_position_or_a_time(mirror):
    then = await replay(mirror, "--at", 3, "check", "bob", "read", "doc")
    now = await replay(mirror, "check", "user:bob", "read", "doc")
    assert [(then.status, then.out), (now.status, now.out)] == [(0, "allowed\n"), (1, "denied\n")]

    who = json.loads(
        (await replay(mirror, "who", "read", "doc", "--at", "2024-01-01T00:00:04.5Z", "--json")).out
    )
    assert (who["users"], who["position"]) == (["user:ann", "user:bob"], 3)


async def test_a_name_is_unknown_only_if_no_entry_of_the_mirror_has_it(mirror):
    ask = (mirror, "--at", 1, "what")
    assert "never seen 'user:Bob'. Did you mean 'user:bob'?" in (await replay(*ask, "Bob", "read")).err
    assert (await replay(*ask, "bob", "read")).err == "Nothing.\n"


async def test_the_state_has_every_row_and_membership(mirror):
    state = json.loads((await replay(mirror, "--at", 4, "--json")).out)
    assert state["memberships"] == [{"group": "group:lab", "member": "user:bob"}]
    assert state["resources"][0]["acl"] == [{"principal": "group:lab", "allow": ["read"], "deny": []}]
    assert "doc       group:lab  read" in (await replay(mirror, "--at", 4)).out


async def test_rejudging_a_log_of_todays_rules_lists_nothing(mirror):
    assert json.loads((await replay(mirror, "--rejudge", "--json")).out) == {"disagreements": []}


async def test_damage_after_the_point_asked_about_fails_the_replay(mirror):
    (bundle,) = mirror.glob("tile/entries/001.p/*")
    bundle.write_bytes(bundle.read_bytes().replace(b"user:ann", b"user:eve", 1))
    result = await replay(mirror, "--at", 3, "check", "bob", "read", "doc")
    assert (result.status, result.out[:7]) == (1, "FAILED:")


async def test_a_position_beyond_the_mirror_is_an_error(mirror):
    result = await replay(mirror, "--at", 306)
    assert (result.status, "the mirror's last is 305" in result.err) == (2, True)


def test_replaying_imports_no_rule(mirror):
    program = f"""
import sys
from pathlib import Path
from ledger.proofs.mirror_reader import open_mirror
from ledger.proofs.note import Verifier
from projections.engine.replay import entries_up_to, replay
import projections.engine.runner

with open_mirror(Path(sys.argv[1]), Verifier.parse({SIGNER.verifier.vkey!r})) as mirror:
    print(list(replay(entries_up_to(mirror.log.entries(), 3)).rows("doc")))
print([name for name in sys.modules if name.startswith("ledger.rules")])
"""
    output = subprocess.run(
        [sys.executable, "-c", program, mirror], capture_output=True, text=True, check=True
    )
    assert output.stdout == "['group:lab']\n[]\n"
