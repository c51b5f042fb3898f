"""Transactions whose snapshot is older than a change to an attachment, or than a row."""

import numpy as np
import psycopg
import pytest
from psycopg.errors import SerializationFailure

import cdr_pg
from cdr_pg import Matrix
from tests.support import assert_in_step, fill, one, text

OLD, NEW = Matrix(8, 2, seed=1, name="old"), Matrix(8, 2, seed=2, name="new")
ROWS = np.float32(np.random.default_rng(0).normal(size=(40, 8)))
ATTACH = "SELECT cdr.attach('t', 'embedding', 'old')"
MOVE = "SELECT cdr.move('t', 'embedding', 'new')"


@pytest.fixture(params=["repeatable read", "serializable"])
def early(request, db, conn):
    """Another connection. Its first statement fixes its snapshot."""
    db.create_matrix(OLD)
    db.create_matrix(NEW)
    conn.execute("CREATE TABLE t (id int PRIMARY KEY, embedding vector(8))")
    fill(conn, "t", ROWS[:30])
    with psycopg.connect(db.dsn, autocommit=True) as other:
        other.execute(f"SET default_transaction_isolation = '{request.param}'")
        yield other


def test_a_writer_overlaps_each_change(conn, early):
    rename = "ALTER TABLE t RENAME {} TO {}"
    changes = [
        (ATTACH, OLD),
        (MOVE, NEW),
        ("SELECT cdr.detach('t', 'embedding'); " + ATTACH, OLD),
        (rename.format("embedding", "v"), None),
        (rename.format("v", "embedding"), OLD),
    ]
    for key, (change, matrix) in enumerate(changes, start=30):
        with early.transaction():
            early.execute("SELECT 1")
            conn.execute(change)
            early.execute("INSERT INTO t VALUES (%s, %s)", [key, text(ROWS[key])])
        if matrix:
            assert_in_step(conn, "t", matrix)


def test_a_writer_who_cannot_see_the_matrix(db, conn, early):
    """A dense vector needs only the written function. A sparse one needs the registry."""
    conn.execute("CREATE TABLE s (id int PRIMARY KEY, embedding sparsevec(8))")
    early.execute("BEGIN; SELECT 1")
    db.drop_matrix("new")
    db.create_matrix(newer := Matrix(8, 2, seed=3, name="new"))
    db.attach("t", "embedding", "new")
    db.attach("s", "embedding", "new")
    early.execute("INSERT INTO t VALUES (30, '[1,2,3,4,5,6,7,8]'); SAVEPOINT dense")
    with pytest.raises(SerializationFailure, match="retry"):
        early.execute("INSERT INTO s VALUES (1, '{1:1}/8')")
    early.execute("ROLLBACK TO dense; COMMIT")
    assert one(conn, "SELECT count(*) FROM t") == 31
    assert_in_step(conn, "t", newer)


@pytest.mark.parametrize(("before", "change", "matrix"), [("", ATTACH, OLD), (ATTACH, MOVE, NEW)])
def test_a_change_that_cannot_see_a_row(conn, early, before, change, matrix):
    conn.execute(before)
    early.execute("BEGIN; SELECT 1")
    fill(conn, "t", ROWS[30:], first=30)
    with pytest.raises(SerializationFailure, match="retry"):
        early.execute(change)
    early.execute("ROLLBACK")
    early.execute(change)
    assert_in_step(conn, "t", matrix)


def test_a_change_that_cannot_see_another(conn, early):
    conn.execute(ATTACH)
    early.execute("BEGIN; SELECT 1")
    conn.execute("SELECT cdr.start_move('t', 'embedding', 'new')")
    with pytest.raises(SerializationFailure, match="retry"):
        early.execute("SELECT cdr.detach('t', 'embedding')")


def test_a_backfill_does_not_keep_the_snapshot_of_its_caller(conn, early):
    def insert_once(notice):
        if notice.message_primary == "now":
            fill(conn, "t", ROWS[:1], first=-1)
            conn.execute("SELECT pg_advisory_unlock(1)")

    early.add_notice_handler(insert_once)
    conn.execute("SELECT pg_advisory_lock(1)")
    early.execute("""DO $$ BEGIN
        RAISE NOTICE 'now';
        PERFORM pg_advisory_xact_lock(1);
        PERFORM cdr.attach('t', 'embedding', 'old', fill => false);
        CALL cdr.backfill('t', 'embedding', batch_rows => 10);
    END $$""")
    assert one(conn, "SELECT count(embedding_re) FROM t") == 31


def test_an_upsert_that_cannot_see_a_new_trigger(db, conn, early):
    db.create_collection("c", 8, 2)
    items = cdr_pg.connect(early).collection("c")
    with early.transaction():
        early.execute("SELECT 1")
        conn.execute("""
            CREATE FUNCTION twice() RETURNS trigger LANGUAGE plpgsql AS
                'BEGIN NEW.embedding := NEW.embedding + NEW.embedding; RETURN NEW; END';
            CREATE TRIGGER twice BEFORE INSERT ON c FOR EACH ROW EXECUTE FUNCTION twice()""")
        items.upsert(range(40), ROWS)
    assert_in_step(conn, "c", items.matrix)
