"""Input past a limit is refused within a second of processor time, under a 1 GB memory cap."""

import os
import subprocess
import sys

import psycopg
import pytest

import cdr_pg
from tests.support import one

GIGABYTE = 2**30
# Processor time, unlike the clock, does not depend on what else the machine is doing.
CHILD = """
import resource, sys, time
import numpy as np
import cdr_pg
from cdr_pg import Matrix, cli
db = cdr_pg.connect(sys.argv[1])
items = db.create_collection("c", 2, exist_ok=True)
resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
deep = {{}}
for _ in range(100_000):
    deep = {{"a": deep}}
start = time.process_time()
try:
    {}
except cdr_pg.InvalidInputError as error:
    print(error, file=sys.stderr)
assert time.process_time() - start < 1
"""
LOAD = "cli.main(['load', '--db', db.dsn, 'new', sys.argv[2]])"


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces an address space limit")
@pytest.mark.parametrize(
    ("code", "file", "message"),
    [
        ("Matrix(10**12)", None, "dims must be"),
        ("Matrix(10**6, 1, 10**6)", None, "rows_per_block must be"),
        ("db.create_collection('wide', 2**21)", None, "at most 16000"),
        ("db.create_matrix(Matrix(2**21, 1, 100, name='m'))", None, "at most 16777216"),
        ("items.search([1, 2], limit=10**12)", None, "the limit must be"),
        ("items.search(np.broadcast_to(1.0, 10**10))", None, "10000000000 values"),
        ("items.upsert([1], [[1, 2]], [deep])", None, "nested more than 32"),
        (LOAD, ("a.jsonl", "[", 10**6), "nested more than 32"),
        (LOAD, ("a.jsonl", "1", 70 * 10**6), "at most 67108864 characters"),
        (LOAD, ("a.csv", "1", 70 * 10**6), "at most 67108864 characters"),
        (LOAD, ("a.csv", "1,", 20 * 10**6), "at most 2097152 values"),
        (LOAD, ("a.jsonl", "[1,", 20 * 10**6), "at most 2097152 values"),
        (LOAD, ("a.csv", "v\n{1:1}/999999999", 1), "more than 2097152 values"),
    ],
)
def test_in_python(shared_db, tmp_path, code, file, message):
    path = tmp_path / (file[0] if file else "unused")
    if file:
        path.write_text(file[1] * file[2])
    result = subprocess.run(
        [sys.executable, "-c", CHILD.format(code), shared_db.dsn, path],
        capture_output=True,
        text=True,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
    )
    assert (result.returncode, message in result.stderr) == (0, True), result.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces an address space limit")
def test_in_sql(tmp_path):
    with cdr_pg.connect(tmp_path) as db:
        db.create_collection("c", 2)
        conn = db.connection
        # The backend's own account lowers its limit; the cap includes 512 MB of shared buffers.
        limit = f"prlimit --pid {conn.info.backend_pid} --as={GIGABYTE}"
        conn.execute(f"COPY (SELECT) TO PROGRAM 'cat >/dev/null; {limit}'")
        conn.execute("SET statement_timeout = '1s'")
        deep = '{"a":' * 33 + "1" + "}" * 33
        for statement, message in {
            "SELECT cdr.create_matrix('m', 2000000000)": "dims must be",
            "SELECT cdr.create_matrix('m', 2097152)": "at most 16000",
            "SELECT cdr.create_matrix('m', 2097152, 1, 100)": "at most 16777216",
            "SELECT cdr.sketch('c', '{1:1}/1000000000'::sparsevec)": "1000000000 values",
            "SELECT cdr.probe('c', '{1:1}/1000000000')": "1000000000 values",
            "SELECT cdr.search('c', 'embedding', '[1,2]', max_results => 2000000000)": "the limit",
            f"INSERT INTO c VALUES (1, '{deep}')": "nesting",
        }.items():
            with pytest.raises(psycopg.Error, match=message):
                conn.execute(statement)
        assert one(conn, "SELECT count(*) FROM cdr.matrices") == 1
