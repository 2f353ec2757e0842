"""Puts the package that extract.py makes into the wheel or the source archive."""

import runpy
import shutil
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class ExtractClient(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        root = Path(self.root)
        self._scratch = Path(tempfile.mkdtemp())
        if not (root / "PKG-INFO").exists():  # A source archive has the package already.
            package = runpy.run_path(str(root / "extract.py"))["extract"](self._scratch)
            build_data["force_include"][str(package)] = package.name

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        shutil.rmtree(self._scratch)
