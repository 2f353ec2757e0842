"""Makes the package `acl_ledger` from `ledger/client` and all that it imports from `ledger`.

The imports are followed, not listed, so whatever the client comes to use is taken along.
"""

import ast
import re
import shutil
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).parents[1]

_FROM_LEDGER = re.compile(r"^(\s*from )ledger(?=[. ])")


def extract(target: Path) -> Path:
    """Write the package into the directory `target`, and return its path."""
    package = target / "acl_ledger"
    for source in _needed_files():
        copy = package / source.relative_to(ROOT / "ledger")
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_text(_renamed(source), encoding="utf-8")
    shutil.copy(package / "client/__init__.py", package / "__init__.py")
    (package / "py.typed").touch()
    return package


def _needed_files() -> list[Path]:
    needed = sorted((ROOT / "ledger/client").rglob("*.py"))
    for source in needed:  # The list grows as it is read.
        for statement in _imports_of_ledger(source):
            for name in statement.names:
                needed += [
                    path for path in _files_of(f"{statement.module}.{name.name}") if path not in needed
                ]
    return needed


def _imports_of_ledger(source: Path) -> Iterator[ast.ImportFrom]:
    for node in ast.walk(ast.parse(source.read_bytes())):
        match node:
            case ast.ImportFrom(module=str(module), level=0):
                if module.partition(".")[0] == "ledger":
                    yield node
            case ast.ImportFrom():
                raise ValueError(f"{source}:{node.lineno}: write it as `from ledger... import`")
            case ast.Import(names=names) if any(each.name.partition(".")[0] == "ledger" for each in names):
                raise ValueError(f"{source}:{node.lineno}: write it as `from ledger... import`")


def _files_of(dotted_name: str) -> Iterator[Path]:
    """Yield the file of each package and module on the way to a name."""
    path = ROOT
    for part in dotted_name.split("."):
        path /= part
        if not part[0].isupper():  # Where file names ignore case, a class could pass for a module.
            yield from filter(Path.is_file, (path / "__init__.py", path.with_suffix(".py")))


def _renamed(source: Path) -> str:
    """Return the source with `acl_ledger` for `ledger` in its imports, and nowhere else."""
    lines = source.read_text(encoding="utf-8").split("\n")
    for statement in _imports_of_ledger(source):
        lines[statement.lineno - 1] = _FROM_LEDGER.sub(r"\1acl_ledger", lines[statement.lineno - 1])
    return "\n".join(lines)
