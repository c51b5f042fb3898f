"""Backfills and moves, while other connections are at work."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import psycopg
import pytest

import cdr_pg
from cdr_pg import ConflictError, Matrix
from tests.support import assert_in_step, clustered, column, fill, ids, nearest, one, text

OLD, NEW = Matrix(16, 4, seed=1, name="old"), Matrix(16, 4, seed=2, name="new")
ROWS = clustered(np.random.default_rng(0), 1500, 16)


@pytest.fixture
def table(db, conn):
    db.create_matrix(OLD)
    db.create_matrix(NEW)
    conn.execute("CREATE TABLE t (id int PRIMARY KEY, embedding vector(16))")
    fill(conn, "t", ROWS)


@contextmanager
def meanwhile(dsn, step):
    """Repeats a step on another connection; any error in it fails the test."""
    stop = threading.Event()

    def repeat():
        rng, count = np.random.default_rng(0), 0
        with cdr_pg.connect(dsn) as other:
            while not stop.is_set():
                step(other, rng)
                count += 1
        return count

    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(repeat)
        try:
            yield
        finally:
            stop.set()
        assert future.result() > 0


def write(other, rng):
    # Falling ids: the opposite of the backfill's order, which invites a deadlock.
    with other.connection.transaction():
        for key in sorted(rng.integers(100, 1600, 4).tolist(), reverse=True):
            other.connection.execute(
                "INSERT INTO t VALUES (%s, %s)"
                " ON CONFLICT (id) DO UPDATE SET embedding = excluded.embedding",
                [key, text(rng.normal(size=16))],
            )


def test_a_backfill_beside_writers(db, conn, table):
    attached = db.attach("t", "embedding", "old", fill=False)
    assert ids(attached.search(ROWS[0])) == nearest(ROWS, ROWS[0])
    reason = attached.explain(ROWS[0], candidates=20).reason
    assert reason == "some sketches may be missing or stale; see cdr.backfill"
    with pytest.raises(ConflictError, match="backfill"):
        attached.create_index()
    seen = []
    with meanwhile(db.dsn, write):
        attached.backfill(batch_rows=100, progress=seen.append)
    assert seen[-1].done >= 1500 > seen[0].done
    assert one(conn, "SELECT filled FROM cdr.attachments")
    assert_in_step(conn, "t", OLD)


def test_a_backfill_resumes(db, conn, table):
    attached = db.attach("t", "embedding", "old", fill=False)

    def interrupt(progress):
        if progress.done == 600:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        attached.backfill(batch_rows=200, progress=interrupt)
    notices = []
    conn.add_notice_handler(lambda notice: notices.append(notice.message_primary))
    conn.execute("CALL cdr.backfill('t', 'embedding')")
    assert notices[-1] == "backfill of t: 1500 rows read, 900 sketched"
    assert_in_step(conn, "t", OLD)


def test_a_move_never_mixes_sketches(db, conn, table):
    attached = db.attach("t", "embedding", "old")
    attached.create_index()
    scan = (
        "SELECT cdr.distance(embedding_re, embedding_im, p)"
        " FROM t, cdr.probe(cdr.matrix_of('t', 'embedding'), %s) p WHERE id = 7"
    )

    def search(other, rng):
        # The matrices have one width, so a mixture would raise no error: it would miss this row.
        assert other.column("t", "embedding").search(ROWS[7], limit=1, candidates=10)[0].id == 7
        assert one(other.connection, scan, ROWS[7].tolist()) == 0

    with meanwhile(db.dsn, search), meanwhile(db.dsn, write):
        attached.move_to(NEW)
    assert attached.matrix == NEW
    assert_in_step(conn, "t", NEW)
    assert column(conn, "SELECT index_name::text FROM cdr.indexes") == ["t_embedding_cdr_idx"]
    db.drop_matrix("old")


def test_an_old_snapshot_is_told_to_retry(db, table):
    db.attach("t", "embedding", "old").create_index()
    with psycopg.connect(db.dsn) as early:
        early.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; SELECT 1")
        # Not move_to: its concurrent index build would wait for that snapshot to end.
        db.connection.execute("SELECT cdr.move('t', 'embedding', 'new')")
        with pytest.raises(psycopg.errors.SerializationFailure):
            early.execute(
                "SELECT * FROM cdr.search('t', 'embedding', %s, candidates => 20)",
                [ROWS[0].tolist()],
            )


def test_an_unfinished_move_can_only_be_cancelled(db, conn, table):
    db.attach("t", "embedding", "old")
    conn.execute("SELECT cdr.start_move('t', 'embedding', 'new')")
    with pytest.raises(psycopg.Error, match="not complete"):
        conn.execute("SELECT cdr.finish_move('t', 'embedding')")
    conn.execute("SELECT cdr.cancel_move('t', 'embedding')")
    assert column(conn, "SELECT matrix FROM cdr.attachments") == ["old"]
    assert_in_step(conn, "t", OLD)


def test_no_move_without_originals(db):
    with pytest.raises(ConflictError, match="keeps no originals"):
        db.create_collection("c", 16, keep_originals=False).move_to(NEW)
    assert column(db.connection, "SELECT name FROM cdr.matrices") == ["c"]


def test_a_client_from_before_a_move_writes_true_sketches(db, conn):
    stale = db.create_collection("c", 16)
    db.create_matrix(NEW)
    stale.upsert(range(10), ROWS[:10])
    conn.execute("SELECT cdr.start_move('c', 'embedding', 'new')")
    stale.upsert(range(10, 400), ROWS[10:400])
    db.collection("c").move_to(NEW)
    stale.upsert(range(400, 800), ROWS[400:800])
    assert_in_step(conn, "c", NEW)
