"""A stale sketch is not trusted, even after its cause has gone."""

import numpy as np
import psycopg
import pytest

from cdr_pg import Matrix
from tests.production.support import repair
from tests.sql.test_triggers import trusted
from tests.support import assert_in_step, column, fill, ids, nearest, run_program

M = Matrix(12, compression=1, name="m")
ROWS = np.float32(np.random.default_rng(0).normal(size=(60, 12)))
FLIP = "UPDATE t SET embedding = embedding - embedding - embedding"
PLAIN = "CREATE TABLE t (id int PRIMARY KEY, embedding vector(12), flip bool)"
PARTITIONED = f"{PLAIN} PARTITION BY RANGE (id); CREATE TABLE p PARTITION OF t DEFAULT"
LATER_TRIGGER = """
    CREATE FUNCTION flip() RETURNS trigger LANGUAGE plpgsql AS
        'BEGIN NEW.embedding := NEW.embedding - NEW.embedding - NEW.embedding; RETURN NEW; END';
    CREATE TRIGGER "~~" BEFORE INSERT OR UPDATE ON t FOR EACH ROW EXECUTE FUNCTION flip()"""


@pytest.fixture(params=[PLAIN, PARTITIONED], ids=["plain", "partitioned"])
def attached(request, db, conn):
    """Its vectors are the opposite of ROWS."""
    db.create_matrix(M)
    conn.execute(request.param)
    attached = db.attach("t", "embedding", "m")
    fill(conn, "t", -ROWS)
    attached.create_index(source="sketches")
    assert trusted(conn)
    return attached


def assert_distrusted_until_repaired(db, cause):
    assert not trusted(db.connection)
    hits = db.column("t", "embedding").search(ROWS[0], candidates=10)
    assert ids(hits) == nearest(ROWS, ROWS[0])
    assert cause in repair(db)[0]
    assert_in_step(db.connection, "t", M)
    assert trusted(db.connection)


def bypass(conn, statement, table="t", only=""):
    """Writes with the triggers off, and puts them back exactly as they were."""
    triggers = "SELECT tgname FROM pg_trigger WHERE tgrelid = %s::regclass AND tgname ~ %s"
    names = column(conn, triggers, table, only)
    for name in names:
        conn.execute(f'ALTER TABLE {table} DISABLE TRIGGER "{name}"')
    conn.execute(statement)
    for name in names:
        conn.execute(f'ALTER TABLE {table} ENABLE ALWAYS TRIGGER "{name}"')


def test_a_manual_enable_always(db, conn, attached):
    holder = column(conn, "SELECT tableoid::regclass::text FROM t")[0]
    bypass(conn, FLIP, holder, only="^~")
    assert_distrusted_until_repaired(db, "disabled for a time")


def test_enable_always_in_the_transaction_that_attached(db, conn):
    db.create_matrix(M)
    conn.execute(PLAIN)
    fill(conn, "t", -ROWS)
    with conn.transaction():
        db.attach("t", "embedding", "m")
        bypass(conn, FLIP)
    assert_distrusted_until_repaired(db, "disabled for a time")


def test_upkeep_of_the_catalogs_breaks_no_seal(conn, attached):
    with conn.transaction(force_rollback=True):
        bypass(conn, FLIP)
    conn.execute("VACUUM (FULL, FREEZE) pg_trigger, pg_description, t")
    assert trusted(conn)


@pytest.mark.parametrize("inserting", [False, True])
def test_a_later_trigger_that_was_dropped(db, conn, attached, new_role, inserting):
    writer = new_role()
    conn.execute(f"{LATER_TRIGGER}; GRANT INSERT, UPDATE, TRUNCATE ON t TO {writer}")
    conn.execute(f"SET ROLE {writer}")
    if inserting:
        conn.execute("TRUNCATE t")
        fill(conn, "t", -ROWS)
    else:
        conn.execute("UPDATE t SET flip = true")
    assert conn.execute("DELETE FROM cdr._own_doubts").rowcount == 0
    conn.execute('RESET ROLE; DROP TRIGGER "~~" ON t')
    assert_distrusted_until_repaired(db, "fired after")


def test_a_dump_keeps_seals_and_doubts(conn, attached, new_database, db):
    conn.execute(LATER_TRIGGER + '; UPDATE t SET flip = true; DROP TRIGGER "~~" ON t')
    copy = new_database()
    run_program("psql", "-X", "-v", "ON_ERROR_STOP=1", copy, input=run_program("pg_dump", db.dsn))
    with psycopg.connect(copy, autocommit=True) as restored:
        assert not trusted(restored)
        restored.execute("CALL cdr.backfill('t', 'embedding')")
        assert trusted(restored)
        bypass(restored, FLIP)
        assert not trusted(restored)


@pytest.mark.parametrize("only", ["", "_a$"])
def test_a_key_that_changes_during_a_recheck(conn, attached, only):
    bypass(conn, FLIP, only=only)
    moves = ["UPDATE t SET id = -1 WHERE id = 59"]
    attached.backfill(
        batch_rows=20, progress=lambda step: step.done and moves and conn.execute(moves.pop())
    )
    assert moves == []
    assert_in_step(conn, "t", M)
    assert trusted(conn)
