"""The release before this one, in a database of its own on the same server."""

import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from psycopg.conninfo import make_conninfo

import cdr_pg
from benchmarks import harness
from benchmarks.trials import Method

RELEASE = "0.3.0"
NAME = f"release {RELEASE}"
_ARCHIVE = Path(__file__).parent.parent / "tests" / "fixtures" / f"release-{RELEASE}.tar.xz"


@contextmanager
def database(beside: cdr_pg.Database) -> Iterator[cdr_pg.Database]:
    """Use only its connection, since this package refuses that schema."""
    beside.connection.execute("CREATE DATABASE earlier")
    dsn = make_conninfo(beside.dsn, dbname="earlier")
    with tempfile.TemporaryDirectory() as folder, tarfile.open(_ARCHIVE) as archive:
        archive.extractall(folder, filter="data")
        install = [sys.executable, "-m", "cdr_pg", "install", "--db", dsn]
        subprocess.run(install, cwd=folder, check=True, stdout=subprocess.DEVNULL)
    with cdr_pg.connect(dsn) as db:
        assert harness.value(db, "SELECT release FROM cdr._version") == RELEASE
        harness.prepare(db)
        yield db
    beside.connection.execute("DROP DATABASE earlier")


def asking(db: cdr_pg.Database, method: Method) -> Method:
    """The method on that database, so that it can take turns with those on another."""
    return Method(lambda _, query, weights: method.search(db.connection, query, weights))
