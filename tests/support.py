"""Helpers that several test files share."""

import os
import subprocess
import time
from pathlib import Path
from urllib.parse import quote, urlencode

import numpy as np
import pytest
from psycopg.conninfo import conninfo_to_dict

from cdr_pg.store.embedded import binaries
from tests.oracle import dense_matrix

ROOT = Path(__file__).parent.parent

# These run a test with cdr_native and without it, or only with it. Other tests run without.
both_paths = pytest.mark.parametrize("path", ["native", "portable"], indirect=True)
native_path = pytest.mark.parametrize("path", ["native"], indirect=True)


def needs(present, reason):
    """Skip for want of a system package, except in CI, which installs them all."""
    if not present:
        (pytest.fail if os.environ.get("CDR_PG_NO_SKIPS") else pytest.skip)(reason)


def with_parts(dsn, **changes):
    """A URL, which asyncpg and SQLAlchemy need too."""
    parts = conninfo_to_dict(dsn) | changes
    login = quote(parts.pop("user", "postgres"))
    if password := parts.pop("password", None):
        login += ":" + quote(password, safe="")
    return (
        f"postgresql://{login}@/{parts.pop('dbname')}?{urlencode(parts, quote_via=quote, safe='/')}"
    )


def one(conn, statement, *params):
    return conn.execute(statement, params or None).fetchone()[0]


def column(conn, statement, *params):
    return [row[0] for row in conn.execute(statement, params or None)]


def plan(conn, statement, *params):
    return "\n".join(column(conn, f"EXPLAIN (COSTS OFF, VERBOSE) {statement}", *params))


def scans_cost_more(conn, times=20):
    """Makes searches choose as on a table so many times larger, which would be slow to index.

    Otherwise a small table is scanned, and a test of its index could not fail.
    """
    for function, change in (("_scan_cost", f"{times} *"), ("_is_small", "false AND")):
        definition = one(conn, "SELECT pg_get_functiondef(%s::regproc)", f"cdr.{function}")
        head, body = definition.split("\nRETURN ")
        conn.execute(f"{head} RETURN {change} {body}")


def text(vector):
    return "[" + ",".join(map(str, np.asarray(vector).tolist())) + "]"


def clustered(rng, count, dims):
    """Vectors near a space of few dimensions, as real ones are. Every call shares the space."""
    basis = np.random.default_rng(0).normal(size=(6, dims))
    return np.float32(rng.normal(size=(count, 6)) @ basis + 0.1 * rng.normal(size=(count, dims)))


def distances(rows, query, weights=1.0):
    gaps = (np.float64(rows) - np.float64(np.float32(query))) * weights
    return np.hypot.reduce(gaps, axis=-1)


def nearest(rows, query, weights=1.0, limit=10):
    return np.argsort(distances(rows, query, weights), kind="stable")[:limit].tolist()


def ids(hits):
    return [hit.id for hit in hits]


def mean_recall(search, rows, queries, all_weights):
    pairs = zip(queries, all_weights, strict=False)
    return np.mean([len(set(ids(search(q, w))) & set(nearest(rows, q, w))) / 10 for q, w in pairs])


def fill(conn, table, rows, first=0):
    with conn.cursor().copy(f"COPY {table} (id, embedding) FROM STDIN") as copy:
        for number, row in enumerate(rows, start=first):
            copy.write_row((number, text(row)))


def stored(conn, table, prefix="embedding"):
    """Each row's sketch as complex numbers, by id."""
    query = f"SELECT id, {prefix}_re::real[], {prefix}_im::real[] FROM {table} ORDER BY id"
    return {
        key: None if re is None else np.array(re) + 1j * np.array(im)
        for key, re, im in conn.execute(query)
    }


def assert_in_step(conn, table, matrix):
    """Every sketch is the one that the format's definition gives for its vector."""
    dense, sketches = dense_matrix(matrix), stored(conn, table)
    for key, vector in conn.execute(f"SELECT id, embedding::real[] FROM {table}"):
        if vector is None:
            assert sketches[key] is None
        else:
            expected = dense @ vector / np.sqrt(matrix.rows_per_block)
            np.testing.assert_allclose(sketches[key], expected, atol=1e-5 * np.abs(vector).max())


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.01)
    return result


def run_program(name, *arguments, **options):
    """One of PostgreSQL's own programs."""
    folder = binaries.bin_folder()
    result = subprocess.run(
        [folder / name, *map(str, arguments)],
        env=binaries.environment(folder),
        capture_output=True,
        text=True,
        **options,
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


def needs_matching_programs(conn):
    major = int(run_program("pg_dump", "--version").split()[2].split(".")[0])
    if major != conn.info.server_version // 10000:
        pytest.skip("pg_dump is not of the server's version; CDR_PG_BIN names a folder of programs")
