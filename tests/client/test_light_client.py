"""The package `acl_ledger`, made from today's source. `.ci/run` also installs it from its wheel."""

import ast
import asyncio
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import ledger.client
from tests.support.processes import environment

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "client/pyproject.toml").read_text())["project"]

PROGRAM = """
import sys
sys.modules["cryptography"] = sys.modules["asyncpg"] = None  # As if they were not installed.

import acl_ledger, ledger

assert ledger.MINE
with acl_ledger.Client(*sys.argv[1:3]) as client:
    docs = client.ledger(sys.argv[3])
    docs.submit(acl_ledger.ResourceCreated(actor="user:ann", resource="plan", kind="file"))
    print(docs.check("user:ann", "read", "plan"), *acl_ledger.__all__)
    try:
        client.ledger("docs", vkey=docs.info().vkey)
    except acl_ledger.Invalid as error:
        print(error)
"""


async def test_it_works_in_a_project_that_has_its_own_ledger(light_client, api, tmp_path):
    (tmp_path / "ledger.py").write_text("MINE = True")
    command = [sys.executable, "-c", PROGRAM, api.url, api.token, (await api.new_ledger()).name]
    env = environment({"PYTHONPATH": light_client})
    done = await asyncio.to_thread(
        subprocess.run, command, cwd=tmp_path, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    answer, refusal = done.stdout.splitlines()
    assert answer.split() == ["True", *ledger.client.__all__]
    assert refusal.endswith("install acl-ledger-client[receipts]")


def test_it_imports_only_what_it_declares(light_client):
    imported = set()
    for source in light_client.rglob("*.py"):
        for node in ast.walk(ast.parse(source.read_bytes())):
            if isinstance(node, ast.Import):
                imported.update(name.name for name in node.names)
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module)
    packages = {name.partition(".")[0] for name in imported} - sys.stdlib_module_names
    requirements = PROJECT["dependencies"] + PROJECT["optional-dependencies"]["receipts"]
    declared = {re.match(r"\w+", requirement)[0] for requirement in requirements}
    # pytest loads the plugin itself, and only a type checker imports typing_extensions.
    assert packages - {"acl_ledger", "pytest", "typing_extensions"} == declared


def test_it_has_the_services_version():
    assert PROJECT["version"] == tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
