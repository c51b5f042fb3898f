"""kill -9 of the client or the server, in the middle of long work."""

import os
import signal
import subprocess
import sys
from contextlib import ExitStack, suppress

import numpy as np
import psycopg
import pytest

import cdr_pg
from tests.support import assert_in_step, clustered, fill, one, wait_for

ROWS = clustered(np.random.default_rng(0), 12_000, 32)
M = cdr_pg.Matrix(32, name="t")
# Each job is stopped halfway by a lock that the test holds, or caught by its progress.
WAITING = "SELECT count(*) FROM pg_locks WHERE NOT granted"


def loading(db, blocker, folder):
    db.create_collection("t", 32).upsert(range(100), ROWS[:100])
    np.save(folder / "rows.npy", ROWS[100:])
    blocker.execute("INSERT INTO t (id) VALUES (9000)")
    arguments = ["load", "t", str(folder / "rows.npy"), "--first-id", "100"]
    return f"assert cli.main({arguments} + ['--db', db.dsn]) == 0", WAITING, 100


def backfilling(db, blocker, folder):
    db.create_matrix(M)
    db.connection.execute("CREATE TABLE t (id int PRIMARY KEY, embedding vector(32))")
    fill(db.connection, "t", ROWS)
    db.attach("t", "embedding", "t", fill=False)
    blocker.execute("SELECT FROM t WHERE id = 2500 FOR UPDATE")
    return "db.column('t', 'embedding').backfill()", WAITING, len(ROWS)


def indexing(concurrently):
    def prepare(db, blocker, folder):
        db.create_collection("t", 32).upsert(range(len(ROWS)), ROWS)
        building = "SELECT count(*) FROM pg_stat_progress_create_index WHERE tuples_done > 100"
        return f"db.collection('t').create_index(concurrently={concurrently})", building, len(ROWS)

    return prepare


def installing(db, blocker, folder):
    db.create_collection("t", 32).upsert(range(len(ROWS)), ROWS)
    db.connection.execute("DROP FUNCTION cdr.add; UPDATE cdr._version SET digest = 'older'")
    blocker.execute("SELECT FROM cdr._version FOR UPDATE")
    return "db.install()", WAITING, len(ROWS)


def kill_server(folder):
    postmaster = int((folder / "pgdata" / "postmaster.pid").read_text().split()[0])
    children = subprocess.check_output(["pgrep", "-P", str(postmaster)]).split()
    for pid in [postmaster, *map(int, children)]:
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)


JOBS = {
    "load": loading,
    "backfill": backfilling,
    "index": indexing(False),
    "concurrent index": indexing(True),
    "install": installing,
}


@pytest.mark.parametrize("victim", ["client", "server"])
@pytest.mark.parametrize("job", JOBS)
def test_committed_rows_survive_and_running_again_finishes(tmp_path, job, victim):
    folder = tmp_path / "data"
    with ExitStack() as stack:
        db = stack.enter_context(cdr_pg.connect(folder))
        blocker = psycopg.connect(db.dsn)
        stack.callback(blocker.close)
        code, halfway, committed = JOBS[job](db, blocker, tmp_path)
        script = (
            f"import sys, cdr_pg; from cdr_pg import cli; db = cdr_pg.connect(sys.argv[1]); {code}"
        )
        with subprocess.Popen(
            [sys.executable, "-c", script, db.dsn], stderr=subprocess.PIPE
        ) as client:
            wait_for(lambda: one(db.connection, halfway))
            client.kill() if victim == "client" else kill_server(folder)
            client.communicate()
        assert client.returncode != 0
        blocker.close()

        db = stack.enter_context(cdr_pg.connect(folder))
        assert one(db.connection, "SELECT count(*) FROM t") == committed
        assert not [finding for finding in db.doctor(thorough=True) if "stale" in finding.problem]
        if job == "backfill":
            assert one(db.connection, "SELECT count(embedding_re) FROM t") in (2000, 3000)
        subprocess.run([sys.executable, "-c", script, db.dsn], check=True)

        assert db.doctor() == []
        assert_in_step(db.connection, "t", M)
        attached = db.column("t", "embedding")
        assert (len(attached), attached.search(ROWS[-1])[0].id) == (len(ROWS), len(ROWS) - 1)
        assert attached.explain(ROWS[0], candidates=50).path == (
            "index" if "index" in job else "scan"
        )
        assert one(db.connection, "SELECT count(*) FROM cdr.indexes") == ("index" in job)
