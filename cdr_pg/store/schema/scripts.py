"""The install script, put together from `migrations/` and `sql/`."""

import hashlib
from functools import cache
from pathlib import Path

from cdr_pg._version import __version__

_PACKAGE = Path(__file__).parents[2]
# A wheel carries the two folders inside the package; a checkout has them beside it.
_ROOT = _PACKAGE / "_scripts" if (_PACKAGE / "_scripts").is_dir() else _PACKAGE.parent
# The folders of sql/, each of which may use those before it.
_FEATURES = (
    "common",
    "matrices",
    "sketches",
    "attachments",
    "spaces",
    "indexes",
    "search",
    "calibration",
    "citus",
)


def read(name: str) -> str:
    return (_ROOT / "sql" / name).read_text(encoding="utf-8")


def _texts(folder: str) -> list[str]:
    return [path.read_text(encoding="utf-8") for path in sorted((_ROOT / folder).glob("*.sql"))]


def _routines() -> list[str]:
    return [text for feature in _FEATURES for text in _texts(f"sql/{feature}")]


def _migrations() -> list[tuple[int, str]]:
    """Each file of `migrations/`, with the format that it belongs to: its name's number."""
    paths = sorted((_ROOT / "migrations").glob("*.sql"))
    return [(int(path.name.split("_")[0]), path.read_text(encoding="utf-8")) for path in paths]


@cache
def format_version() -> int:
    return _migrations()[-1][0]


@cache
def digest() -> str:
    """Identifies this release's SQL, so that installing it twice does nothing."""
    return hashlib.sha256("".join(_texts("migrations") + _routines()).encode()).hexdigest()


def install_script(*, as_extension: bool = False) -> str:
    """One statement that brings a database from any earlier state to this release."""
    steps = [
        f"    IF stored_format < {number} THEN\n        EXECUTE $step$\n{text}$step$;\n    END IF;"
        for number, text in _migrations()
    ]
    steps += [f"    EXECUTE $step$\n{text}$step$;" for text in _routines()]
    values = {
        "format": str(format_version()),
        "release": __version__,
        "digest": digest(),
        "as_extension": str(as_extension).lower(),
        "steps": "\n".join(steps),
    }
    script = read("install/install.sql")
    for name, value in values.items():
        script = script.replace(f"@{name}@", value)
    return script


def uninstall_script() -> str:
    return read("install/uninstall.sql")


def plpython_script() -> str:
    """One statement that installs the optional PL/Python functions."""
    return read("install/plpython.sql").replace("@functions@", "".join(_texts("sql/plpython")))


def extension_files() -> dict[str, str]:
    """The files that make `CREATE EXTENSION cdr_pg` work, by name."""
    return {
        "cdr_pg.control": read("install/cdr_pg.control").replace("@release@", __version__),
        f"cdr_pg--{__version__}.sql": install_script(as_extension=True)
        + read("install/extension.sql"),
    }
