"""Running release 0.1.0 itself, from the frozen copy in tests/fixtures."""

import atexit
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from functools import cache
from pathlib import Path

from tests.support import ROOT


@cache
def folder():
    """The release's package, SQL, examples and docs, unpacked once."""
    target = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, target)
    with tarfile.open(ROOT / "tests" / "fixtures" / "release-0.1.0.tar.xz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(target)
    return target


def python(*arguments):
    """Runs Python so that `import cdr_pg` gives release 0.1.0."""
    result = subprocess.run(
        [sys.executable, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": str(folder())},
        cwd=folder(),
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


def populate(target):
    """Has release 0.1.0 fill a database or a data folder."""
    python(Path(__file__).with_name("populate.py"), target)
