"""Compiling `native/` for the embedded server, which comes with its headers and PGXS."""

import hashlib
import os
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).parents[2]
# A wheel carries the sources inside the package; a checkout has them beside it.
_ROOT = _PACKAGE / "_scripts" if (_PACKAGE / "_scripts").is_dir() else _PACKAGE.parent
_SOURCE_PATTERNS = ("Makefile", "*.c", "*.h", "*.control", "*.sql")
# The build must depend on its sources alone, and not on the flags of a `make` that called us.
_INHERITED = ("HOME", "PATH", "TMPDIR")


@cache
def with_native(stock: Path) -> tuple[Path, str | None]:
    """A copy of an installation with cdr_native added, or else the original and the reason.

    The copy is named after the sources and never changes, so several versions of this package can
    share one cache, and none replaces the library under another's running server.
    """
    sources = _sources()
    digest = hashlib.sha256(repr(sorted(sources.items())).encode()).hexdigest()
    home = stock.with_name(f"{stock.name}+{digest[:16]}")
    try:
        if not home.is_dir():
            _build(stock, sources, home)
    except subprocess.CalledProcessError as error:
        return stock, f"make failed: {error.stderr.strip()[-500:]}"
    except OSError as error:
        # Another process may have finished first.
        if not home.is_dir():
            return stock, str(error)
    return home, None


def _sources() -> dict[str, bytes]:
    folder = _ROOT / "native"
    paths = (path for pattern in _SOURCE_PATTERNS for path in folder.rglob(pattern))
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}


def _build(stock: Path, sources: dict[str, bytes], home: Path) -> None:
    make, compiler = _program("make"), _program("cc", "gcc", "clang")
    with tempfile.TemporaryDirectory(dir=home.parent) as scratch:
        work, draft = Path(scratch, "native"), Path(scratch, "server")
        for name, content in sources.items():
            (work / name).parent.mkdir(parents=True, exist_ok=True)
            (work / name).write_bytes(content)
        shutil.copytree(stock, draft, symlinks=True, copy_function=_link_or_copy)
        subprocess.run(
            [make, "-C", work, "install", f"PG_CONFIG={draft}/bin/pg_config", f"CC={compiler}"],
            env={name: os.environ[name] for name in _INHERITED if name in os.environ},
            check=True,
            capture_output=True,
            errors="replace",
            umask=0o022,
        )
        draft.rename(home)


def _program(*names: str) -> str:
    for name in names:
        if shutil.which(name):
            return name
    raise FileNotFoundError(f"there is no {' or '.join(names)} on the PATH")


def _link_or_copy(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copy2(source, target)
