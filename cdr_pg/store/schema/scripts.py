"""The install script, put together from `migrations/` and `sql/`."""

import hashlib
import re
from functools import cache
from pathlib import Path

from cdr_pg._version import __version__
from cdr_pg.store.schema.spelling import in_ascii

_PACKAGE = Path(__file__).parents[2]
# A wheel carries the two folders inside the package; a checkout has them beside it.
_ROOT = _PACKAGE / "_scripts" if (_PACKAGE / "_scripts").is_dir() else _PACKAGE.parent
# The folders of sql/, each of which may use those before it.
_FEATURES = (
    "schema",
    "common",
    "matrices",
    "citus",
    "sketches",
    "spaces",
    "attachments",
    "layouts",
    "indexes",
    "search",
    "calibration",
    "learning",
    "upkeep",
    "compat",
)
# PostgreSQL wants a script from each of these to update the extension.
_EARLIER_RELEASES = ("0.1.0", "0.2.0", "0.3.0")
# A migration file with this ending runs after sql/ is applied, so it can call the new routines.
_LATE = ".after.sql"


def _read(path: Path) -> str:
    return in_ascii(path.read_text(encoding="utf-8"))


def _migrations() -> list[Path]:
    return sorted((_ROOT / "migrations").glob("*.sql"))


def _files(feature: str) -> list[Path]:
    """A folder's `order.txt` lists its files so that each may use those before it."""
    folder = _ROOT / "sql" / feature
    return [folder / name for name in _read(folder / "order.txt").split()]


def _routine_files() -> list[Path]:
    return [path for feature in _FEATURES for path in _files(feature)]


def _format_of(migration: Path) -> int:
    return int(migration.name.split("_")[0])


@cache
def format_version() -> int:
    return _format_of(_migrations()[-1])


@cache
def digest() -> str:
    """Identifies this release's SQL, so that installing it twice does nothing."""
    texts = map(_read, _migrations() + _routine_files())
    return hashlib.sha256("".join(texts).encode()).hexdigest()


def _step(path: Path) -> str:
    return f"    EXECUTE $step$\n{_read(path)}$step$;"


def _migration_steps(*, late: bool) -> str:
    return "\n".join(
        f"    IF stored_format < {_format_of(path)} THEN\n    {_step(path)}\n    END IF;"
        for path in _migrations()
        if path.name.endswith(_LATE) == late
    )


def _filled(template: str, **values: object) -> str:
    """A file of sql/install, with each @name@ replaced by its value."""
    text = _read(_ROOT / "sql" / "install" / template)
    return re.sub(r"@(\w+)@", lambda match: str(values[match[1]]), text)


def install_script(*, as_extension: bool = False) -> str:
    """One statement that brings a database from any earlier state to this release."""
    return _filled(
        "install.sql",
        format=format_version(),
        release=__version__,
        digest=digest(),
        as_extension=str(as_extension).lower(),
        migrations=_migration_steps(late=False),
        routines="\n".join(map(_step, _routine_files())),
        late_migrations=_migration_steps(late=True),
    )


def uninstall_script() -> str:
    return _filled("uninstall.sql")


def plpython_script() -> str:
    """One statement that installs the optional PL/Python functions."""
    return _filled("plpython.sql", functions="".join(map(_read, _files("plpython"))))


def extension_files() -> dict[str, str]:
    """The files for `CREATE EXTENSION cdr_pg` and `ALTER EXTENSION cdr_pg UPDATE`, by name."""
    script = install_script(as_extension=True) + _filled("extension.sql")
    return {
        "cdr_pg.control": _filled("cdr_pg.control", release=__version__),
        f"cdr_pg--{__version__}.sql": script,
        **{f"cdr_pg--{earlier}--{__version__}.sql": script for earlier in _EARLIER_RELEASES},
    }
