"""The cost of an INSERT into an attached table, against the trigger of release 0.1.0."""

import statistics
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psycopg
from pgvector.psycopg import register_vector
from psycopg.conninfo import make_conninfo

import cdr_pg
from benchmarks import datasets, harness, tables
from benchmarks.pages import Run
from benchmarks.trials import Connection

FIRST_RELEASE = Path(__file__).parents[2] / "tests" / "fixtures" / "release-0.1.0.tar.xz"
ROUNDS = 9
ROWS_IN_A_STATEMENT = 500
ROWS_TO_LOAD = 20_000
ONE, MANY = "one row a statement", f"{ROWS_IN_A_STATEMENT} rows a statement"
_INSTALL = """
import sys, cdr_pg
assert cdr_pg.__version__ == "0.1.0"
with cdr_pg.connect(sys.argv[1]) as db:
    db.install()
"""


@contextmanager
def _first_release(db: cdr_pg.Database) -> Iterator[Connection]:
    """A second database on the same server, installed by release 0.1.0 itself."""
    db.connection.execute("CREATE DATABASE first_release TEMPLATE template0")
    dsn = make_conninfo(db.dsn, dbname="first_release")
    with tempfile.TemporaryDirectory() as folder, tarfile.open(FIRST_RELEASE) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder)
        subprocess.run([sys.executable, "-c", _INSTALL, dsn], cwd=folder, check=True)
    with psycopg.connect(dsn, autocommit=True) as conn:
        register_vector(conn)
        yield conn


def _insert_select_ms(conn: Connection, table: str) -> float:
    statement = f"INSERT INTO {table} (id, embedding) SELECT id, embedding FROM source"
    with conn.transaction(force_rollback=True):
        cursor, seconds = harness.timed(conn.execute, statement)
    return 1000 * seconds / int(cursor.rowcount)


def _inserts(run: Run, data: datasets.Dataset) -> None:
    now = run.db.connection
    with _first_release(run.db) as before:
        for conn in (now, before):
            tables.create(conn, "source", data.dims)
            tables.fill(conn, "source", data.rows[:ROWS_IN_A_STATEMENT])
            for table in ("bare", "attached"):
                tables.create(conn, table, data.dims, "DEFAULT")
            conn.execute("SELECT cdr.create_matrix('m', %s, compression => 4)", [data.dims])
            conn.execute("SELECT cdr.attach('attached', 'embedding', 'm')")
        targets = {
            "not attached": (now, "bare"),
            "attached": (now, "attached"),
            "attached, in release 0.1.0": (before, "attached"),
        }
        times: dict[str, dict[str, list[float]]] = {name: {ONE: [], MANY: []} for name in targets}
        for _ in range(ROUNDS):
            for name, (conn, table) in targets.items():
                times[name][ONE].append(tables.insert_ms(conn, table, data.queries))
                times[name][MANY].append(_insert_select_ms(conn, table))

    for form in (ONE, MANY):
        _, ours, earlier = (statistics.median(times[name][form]) for name in targets)
        ratio = ours / earlier
        run.page.judge(f"INSERT, {form}", "≤ 0.5 × release 0.1.0", f"{ratio:.2f} ×", ratio <= 0.5)
    run.page.add_table(
        "INSERT in plain SQL",
        "Median milliseconds for each row of Fashion-MNIST, at compression 4. The tables have "
        "default storage and no vector index, and the time of a commit is left out.",
        ["table", ONE, MANY],
        [
            [name, *(f"{statistics.median(runs):.3f}" for runs in forms.values())]
            for name, forms in times.items()
        ],
    )


def _loads(run: Run, data: datasets.Dataset) -> None:
    db, rows = run.db, data.rows[: run.capped(ROWS_TO_LOAD)]
    times: dict[str, list[float]] = {"binary COPY, without sketches": [], "`upsert`": []}
    copies, upserts = times.values()
    for _ in range(3):
        tables.create(db.connection, "copied", data.dims, "DEFAULT")
        copies.append(harness.timed(tables.fill, db.connection, "copied", rows)[1])
        db.connection.execute("DROP TABLE copied")
        items = db.create_collection("loaded", data.dims)
        upserts.append(harness.timed(items.upsert, range(len(rows)), rows)[1])
        db.drop_collection("loaded")
    run.page.add_table(
        "Loading from Python",
        f"{len(rows):,} rows into an empty table. `upsert` also writes their sketches.",
        ["method", "rows a second"],
        [[name, f"{len(rows) / statistics.median(runs):,.0f}"] for name, runs in times.items()],
    )


def measure(run: Run) -> None:
    data = datasets.fashion()
    _inserts(run, data)
    _loads(run, data)
