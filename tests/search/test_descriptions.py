"""A stored description is only a cache, and an index follows its table or is set aside."""

import numpy as np
import psycopg
import pytest

from tests.search.support import explain, recalls, search, table
from tests.support import both_paths, clustered, column, fill, nearest, one

ROWS = np.float32(np.float16(clustered(np.random.default_rng(1), 600, 32)))
ROWS[500:] = ROWS[499]
QUERIES = clustered(np.random.default_rng(2), 5, 32)
INDEX = """SELECT cdr.create_index('t', 'embedding', field_graphs => true, compact => %s,
    fields => '{"a": 16, "b": 16}')"""
IS_STORED = "SELECT is_stored FROM cdr._described('t', 'embedding')"


def walks(conn, query=QUERIES[0], **options):
    found = explain(conn, query, candidates=100, **options)
    return found["path"] == "index" and "Seq Scan" not in found["plan"]


@pytest.fixture
def indexed(conn):
    table(conn, ROWS, more=", note text")
    conn.execute(INDEX, [False])


@both_paths
@pytest.mark.parametrize(
    ("change", "outdates"),
    [
        ("ALTER TABLE t ADD more int; CREATE INDEX ON t (note); VACUUM FULL t", False),
        ("ALTER FUNCTION t_embedding_layout RENAME TO other", False),
        ("ALTER TABLE t RENAME id TO key; ALTER TABLE t ADD id int", True),
        ("REINDEX TABLE CONCURRENTLY t", True),
        ("ALTER TABLE t ALTER embedding TYPE halfvec(32)", True),
        ("ALTER TABLE t ALTER embedding TYPE real[]", True),
        ("ALTER TABLE t ALTER embedding TYPE vector", True),
        ("TRUNCATE cdr._descriptions", True),
    ],
)
def test_the_index_serves_on_after_a_change(conn, indexed, change, outdates):
    assert one(conn, IS_STORED)
    for statement in change.split("; "):
        conn.execute(statement)
    assert bool(one(conn, IS_STORED)) != outdates
    with conn.transaction():
        conn.execute("SET TRANSACTION READ ONLY")
        assert walks(conn)
        assert recalls(conn, ROWS, QUERIES, candidates=100).mean() >= 0.95
    conn.execute("SELECT cdr.create_index('t', 'embedding')")
    assert one(conn, IS_STORED)


def test_two_columns_that_swap_their_names(conn, indexed):
    conn.execute("""ALTER TABLE t ADD other vector(32);
        UPDATE t SET other = embedding - embedding - embedding;
        ALTER TABLE t RENAME embedding TO old; ALTER TABLE t RENAME other TO embedding""")
    assert search(conn, QUERIES[0], candidates=100) == nearest(-ROWS, QUERIES[0])


@pytest.mark.parametrize(
    ("path", "compact"),
    [("native", False), ("portable", False), ("portable", True)],
    indirect=["path"],
)
@pytest.mark.parametrize("width", [8, 24, 40])
def test_another_width_sets_the_index_aside(conn, rng, compact, width):
    table(conn, ROWS)
    conn.execute(INDEX, [compact])
    conn.execute(f"ALTER TABLE t ALTER embedding TYPE vector({width}) USING NULL; DELETE FROM t")
    rows = clustered(rng, 200, width)
    fill(conn, "t", rows)
    assert "built for 32 dimensions" in explain(conn, rows[0], candidates=50)["reason"]
    assert search(conn, rows[0], candidates=50) == nearest(rows, rows[0])
    assert not one(conn, "SELECT valid FROM cdr.indexes")
    [remedy] = column(conn, "SELECT remedy FROM cdr._index_findings('t', 'embedding')")
    conn.execute(remedy)
    assert column(conn, "SELECT dims FROM cdr.indexes WHERE valid") == [width]
    assert walks(conn, rows[0])


@both_paths
def test_a_column_that_is_no_vector_any_more_takes_writes(conn, indexed):
    conn.execute("ALTER TABLE t ALTER embedding TYPE text; INSERT INTO t VALUES (-1, 'word')")
    with pytest.raises(psycopg.Error, match="has type text"):
        search(conn, QUERIES[0])


@both_paths
def test_a_column_that_gets_its_width(conn):
    table(conn, ROWS, kind="vector")
    conn.execute("SELECT cdr.create_index('t', 'embedding')")
    conn.execute("ALTER TABLE t ALTER embedding TYPE vector(32)")
    assert walks(conn)


def test_a_new_child_table_is_searched_too(conn, indexed):
    conn.execute("CREATE TABLE child () INHERITS (t)")
    fill(conn, "child", QUERIES[:1], first=-1)
    assert search(conn, QUERIES[0], candidates=100)[0] == -1


def test_a_description_supplies_no_sql(conn, indexed):
    for part in ("table_sql", "original", "point", "present", "keys"):
        with pytest.raises(psycopg.errors.CheckViolation):
            conn.execute(f"UPDATE cdr._own_descriptions SET target.{part} = '{{forged}}'")
    conn.execute("UPDATE cdr._own_descriptions SET target.key_names = '{id) FROM t --}'")
    with pytest.raises(psycopg.errors.UndefinedColumn):
        search(conn, QUERIES[0])


def test_only_the_owner_writes_a_description(conn, indexed, new_role):
    conn.execute(f"SET ROLE {new_role()}")
    assert conn.execute("DELETE FROM cdr._own_descriptions").rowcount == 0
    with pytest.raises(psycopg.errors.WithCheckOptionViolation):
        conn.execute("""INSERT INTO cdr._own_descriptions
            SELECT relation, 'other', columns, stamp, target, indexes FROM cdr._descriptions""")


@both_paths
@pytest.mark.parametrize("plain", [False, True])
def test_a_role_needs_only_the_key_and_the_vector(conn, new_role, plain):
    table(conn, ROWS[:499], more=", secret text")
    conn.execute(
        "CREATE INDEX ON t USING hnsw (embedding vector_l2_ops)"
        if plain
        else "SELECT cdr.create_index('t', 'embedding')"
    )
    role = new_role()
    conn.execute(f"GRANT SELECT (id, embedding) ON t TO {role}; SET ROLE {role}")
    assert walks(conn)
    assert recalls(conn, ROWS[:499], QUERIES, candidates=100).mean() >= 0.95


def test_a_copy_has_a_calibration_of_its_own(conn, rng):
    table(conn, clustered(rng, 2100, 16))
    conn.execute("SELECT cdr.create_index('t', 'embedding')")
    conn.execute("CREATE TABLE copy (LIKE t INCLUDING ALL)")
    fill(conn, "copy", clustered(rng, 2200, 16))
    conn.execute("SELECT cdr.calibrate('copy', 'embedding')")
    listed = "SELECT table_name::text, calibrated_rows FROM cdr.indexes ORDER BY 1"
    assert conn.execute(listed).fetchall() == [("copy", 2200), ("t", 2100)]


def test_an_index_that_postgresql_will_not_use_yet(conn):
    table(conn, ROWS, more=", note text")
    conn.execute("DELETE FROM t WHERE id % 2 = 0")
    conn.execute("VACUUM t")
    with conn.transaction():
        conn.execute("UPDATE t SET note = 'new' WHERE id = 1")
        conn.execute("SELECT cdr.create_index('t', 'embedding')")
        assert "still open" in explain(conn, QUERIES[0], candidates=50)["reason"]
