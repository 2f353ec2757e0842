"""Following a page of the manual in one shell, as a reader would. CONTRIBUTING.md has the notation."""

import asyncio
import os
import re
import signal
import subprocess
import sysconfig
import textwrap
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass

from tests.support.pages import FENCED
from tests.support.processes import PATIENCE_SECONDS, environment, eventually

_NOT_RUN = re.compile(r"<!-- not run: .+ -->\s*\Z")
_SAVED_AS = re.compile(r"# (\S+\.\w+)\n")

# No page reaches the machine's systemd. Like that, the stand-in does not wait for the node to listen.
_PRELUDE = """
set -o pipefail
trap 'kill $(jobs -p) 2>/dev/null; wait' EXIT
systemctl() {
    case $1 in stop | restart) kill $NODE && wait $NODE ;; esac
    case $1 in enable | start | restart) acl-ledger serve >>"$HOME/journal" 2>&1 & NODE=$! ;; esac
}
"""


@dataclass
class Step:
    command: str
    shown: str | None = None  # What the page says that it prints.

    @property
    def status(self):
        stated = re.search(r"# exits with (\d)", self.command)
        return int(stated[1]) if stated else 0

    def agrees_with(self, output):
        """An ellipsis stands for any part of a line, or by itself for any lines. Widths do not count."""
        if self.shown is None:
            return True
        pattern = "".join(
            r"(?:.*\n)*" if line == "…" else re.escape(line).replace("…", ".*") + "\n"
            for line in _squeezed(self.shown)
        )
        return re.fullmatch(pattern, "".join(f"{line}\n" for line in _squeezed(output))) is not None


def steps_in(text):
    for block in FENCED.finditer(text):
        language, code = block["language"], textwrap.dedent(block["code"])
        if _NOT_RUN.search(text, 0, block.start()):
            continue
        if saved_as := _SAVED_AS.match(code):
            yield Step(f"cat >{saved_as[1]} <<'END'\n{code[saved_as.end() :]}END\n")
        elif language == "python":
            yield Step(f"python - <<'END'\n{code}END\n")
        elif language in ("sh", "console"):
            yield from _commands_in(code, with_output=language == "console")


class Reader:
    """Types the commands of pages. `replacing` maps what a page says, such as a port, to what we use."""

    def __init__(self, shell, scratch, replacing):
        self._shell = shell
        self._scratch = scratch
        self._replacing = replacing
        self._count = 0

    async def follow(self, page):
        text = page.read_text("utf-8")
        for written, ours in self._replacing.items():
            text = text.replace(written, str(ours))
        steps = list(steps_in(text))
        assert steps, f"{page.name} has nothing to run"
        faults = [fault for step in steps if (fault := await self._fault_in(step))]
        assert not faults, "\n".join([page.name, *faults])

    async def prepare(self, script):
        """Run commands that a page takes for granted."""
        for step in _commands_in(textwrap.dedent(script).strip() + "\n", with_output=False):
            assert not (fault := await self._fault_in(step)), fault

    async def _fault_in(self, step):
        self._count += 1
        script, output = (self._scratch / f"{self._count}.{suffix}" for suffix in ("sh", "out"))
        script.write_text(step.command, "utf-8")
        self._shell.stdin.write(f"source {script} </dev/null >{output} 2>&1; echo $?\n".encode())
        async with asyncio.timeout(PATIENCE_SECONDS):
            status = int(await self._shell.stdout.readline())
        if step.command.rstrip().endswith("&") and step.shown:
            await eventually(lambda: output.read_bytes().endswith(b"\n"))
        printed = output.read_text("utf-8")
        if status == step.status and step.agrees_with(printed):
            return None
        return f"$ {step.command}exited with {status}, and printed:\n{printed}"


@asynccontextmanager
async def reading(home, variables, replacing):
    """A `Reader` in an empty home, with the product installed. What it starts ends with the block."""
    (scratch := home / ".steps").mkdir(parents=True)
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    ours = {"HOME": home, "XDG_DATA_HOME": "", "PATH": path, "PYTHONUNBUFFERED": 1, "no_proxy": "*"}
    shell = await asyncio.create_subprocess_exec(
        "bash",
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        cwd=home,
        env=environment(ours | variables),
        start_new_session=True,
    )
    shell.stdin.write(_PRELUDE.encode())
    try:
        yield Reader(shell, scratch, replacing)
    finally:
        shell.stdin.close()
        try:
            await asyncio.wait_for(shell.wait(), PATIENCE_SECONDS)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)


def _commands_in(code, *, with_output):
    steps = []
    for line in code.splitlines(keepends=True):
        if steps and not _is_complete(steps[-1].command):
            steps[-1].command += line
        elif not with_output:
            steps.append(Step(line))
        elif line.startswith("$ "):
            steps.append(Step(line[2:], shown=""))
        else:
            steps[-1].shown += line
    return steps


def _is_complete(command):
    """Bash complains of an open quote, bracket or here-document."""
    complaint = subprocess.run(["bash", "-n"], input=command.encode(), capture_output=True).stderr
    return not complaint and not command.endswith("\\\n")


def _squeezed(text):
    return [" ".join(line.split()) for line in text.splitlines()]
