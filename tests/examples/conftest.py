import asyncio
import os
import subprocess
import sysconfig

import pytest

from tests.support.processes import PATIENCE_SECONDS, environment


@pytest.fixture
def shell(light_client):
    """Runs a script that must succeed, with the light client installed, and gives its output."""
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])

    async def run(script, directory, **variables):
        done = await asyncio.to_thread(
            subprocess.run,
            ["bash", "-e", "-c", script],
            cwd=directory,
            env=environment({"PATH": path, "PYTHONPATH": light_client, **variables}),
            capture_output=True,
            text=True,
            timeout=PATIENCE_SECONDS,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run
