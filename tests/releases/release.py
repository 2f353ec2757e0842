"""A release of the product, run from its source in processes of its own.

    await release.run("verify", mirror, "--vkey", key)     one command
    await release.run_each([["ledgers"], ["status"]])      several, for the price of one start
    await release.script("client_calls", url, token)       a file of scripts/, which imports that release
    async with release.served(data_dir) as server: ...     a node; takes what `processes.served` takes

Tests get the last release from the fixture `old_release`. It runs on today's dependencies.
"""

import asyncio
import json
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from tests.support.processes import PATIENCE_SECONDS, Result, environment, served

LAST_RELEASE = "12ad805"
ROOT = Path(__file__).parents[2]
SCRIPTS = Path(__file__).with_name("scripts")


class NoSuchRevision(Exception):
    """Git cannot give the source of a release, as in a download or a shallow clone."""


@dataclass(frozen=True)
class Release:
    source: Path

    @classmethod
    def from_git(cls, revision, directory):
        """Unpack a revision of this repository in an empty directory."""
        command = ["git", "-C", ROOT, "archive", revision, "ledger", "projections", "migrations"]
        try:
            archive = subprocess.run(command, capture_output=True)
        except FileNotFoundError:
            raise NoSuchRevision("git is not installed") from None
        if archive.returncode:
            raise NoSuchRevision(archive.stderr.decode().strip())
        subprocess.run(["tar", "-x", "-C", directory], input=archive.stdout, check=True)
        return cls(Path(directory))

    async def run(self, *arguments, env=None):
        """Run `acl-ledger ARGUMENTS` to its end."""
        return await self._python("-m", "ledger", *arguments, env=env)

    async def run_each(self, commands, *, env=None):
        """Run commands one after another in one process, and return the `Result` of each."""
        words = [list(map(str, command)) for command in commands]
        return [Result(*each) for each in await self.script("run_commands", json.dumps(words), env=env)]

    async def script(self, name, *arguments, env=None):
        """Run scripts/NAME.py, which must succeed, and return the JSON that it prints."""
        result = await self._python(SCRIPTS / f"{name}.py", *arguments, env=env)
        assert result.status == 0, result.err
        return json.loads(result.out)

    def served(self, data_dir, *flags, database=None, env=None, script=None):
        """Run a node for the length of a block. `script` names a file of scripts/ that wraps the command."""
        program = ("-m", "ledger") if script is None else (str(SCRIPTS / f"{script}.py"),)
        command = (sys.executable, "-P", *program)
        return served(data_dir, *flags, database=database, env=self._variables(env), command=command)

    async def _python(self, *arguments, env):
        done = await asyncio.to_thread(
            subprocess.run,
            [sys.executable, "-P", *map(str, arguments)],
            stdin=subprocess.DEVNULL,
            env=environment(self._variables(env)),
            capture_output=True,
            encoding="utf-8",
            timeout=PATIENCE_SECONDS,
        )
        return Result(done.returncode, done.stdout, done.stderr)

    def _variables(self, extra):
        """With -P, PYTHONPATH alone decides which source is imported, in a node's children too."""
        return {"PYTHONPATH": self.source, **(extra or {})}


TODAY = Release(ROOT)
