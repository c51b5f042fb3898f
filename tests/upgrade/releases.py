"""Running earlier releases themselves, from the frozen copies in tests/fixtures."""

import atexit
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from tests.support import ROOT


@cache
def _unpacked(version):
    target = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, target)
    with tarfile.open(ROOT / "tests" / "fixtures" / f"release-{version}.tar.xz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(target)
    return target


@dataclass(frozen=True)
class Release:
    version: str
    format: int

    def folder(self):
        """The release's package, SQL, examples and docs."""
        return _unpacked(self.version)

    def python(self, *arguments):
        """Runs Python so that `import cdr_pg` gives this release."""
        result = subprocess.run(
            [sys.executable, *map(str, arguments)],
            env=os.environ | {"PYTHONPATH": str(self.folder())},
            cwd=self.folder(),
            capture_output=True,
            text=True,
        )
        assert result.returncode == 0, result.stderr
        return result.stdout

    def populate(self, target):
        """Has this release fill a database or a data folder."""
        self.python(Path(__file__).with_name("populate.py"), target, self.version)

    def write_extension(self, folder):
        self.python("-m", "cdr_pg", "sql", "--extension", folder)
