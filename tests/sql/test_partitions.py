from functools import partial

import numpy as np
import pytest

from cdr_pg import Matrix
from tests.support import (
    assert_in_step,
    both_paths,
    clustered,
    column,
    fill,
    ids,
    mean_recall,
    nearest,
)

M = Matrix(32, 8, name="m")
ROWS = clustered(np.random.default_rng(0), 1200, 32)


@pytest.fixture
def attached(db, conn):
    db.create_matrix(M)
    conn.execute("""
        CREATE TABLE t (id int PRIMARY KEY, embedding vector(32)) PARTITION BY RANGE (id);
        CREATE TABLE t0 PARTITION OF t FOR VALUES FROM (0) TO (300);
        CREATE TABLE t1 (embedding vector(32), gone int, id int NOT NULL);
        ALTER TABLE t1 DROP gone;
        ALTER TABLE t ATTACH PARTITION t1 FOR VALUES FROM (300) TO (900)""")
    fill(conn, "t", ROWS[:900])
    attached = db.attach("t", "embedding", "m", fill=False)
    attached.backfill()
    return attached


@both_paths
@pytest.mark.parametrize("concurrently", [False, True])
def test_index_search_pruning_and_a_later_partition(db, conn, attached, rng, concurrently):
    attached.create_index(concurrently=concurrently, source="sketches" if concurrently else None)
    attached.create_index(concurrently=concurrently, rebuild=True)
    conn.execute("CREATE TABLE t2 PARTITION OF t FOR VALUES FROM (900) TO (1200)")
    fill(conn, "t", ROWS[900:], first=900)
    conn.execute("ANALYZE t")
    assert_in_step(conn, "t", M)
    assert len(column(conn, "SELECT 1 FROM pg_indexes WHERE indexdef LIKE '%hnsw%'")) == 4

    found = attached.explain(ROWS[0], candidates=100)
    assert (found.path, found.plan.count("Index Scan using")) == ("index", 3)
    weights = rng.uniform(0.1, 1.2, (20, 32))
    walk = partial(attached.search, candidates=100)
    assert mean_recall(walk, ROWS, clustered(rng, 20, 32), weights) >= 0.9

    pruned = {"where": "id >= ($1->>'from')::int", "where_args": {"from": 900}}
    assert " t0" not in attached.explain(ROWS[0], **pruned).plan
    assert ids(attached.search(ROWS[0], **pruned)) == [
        900 + n for n in nearest(ROWS[900:], ROWS[0])
    ]
    assert db.doctor() == []


@both_paths
def test_rows_that_change_partition_and_a_move(conn, attached):
    attached.create_index()
    conn.execute("DELETE FROM t WHERE id = 600")
    conn.execute("UPDATE t SET id = 600, embedding = embedding + embedding WHERE id = 0")
    assert_in_step(conn, "t", M)
    other = Matrix(32, 4, name="other")
    attached.move_to(other)
    assert_in_step(conn, "t", other)
    assert attached.explain(ROWS[5], candidates=100).path == "index"


def test_a_loaded_table_that_joins_as_a_partition(db, conn, attached):
    conn.execute("CREATE TABLE t2 (LIKE t INCLUDING ALL)")
    fill(conn, "t2", ROWS[900:1000], first=900)
    conn.execute("ALTER TABLE t ATTACH PARTITION t2 FOR VALUES FROM (900) TO (1200)")
    assert [finding.problem for finding in db.doctor()] == ["100 rows have no sketch"]
    assert attached.backfill() == 100
    assert_in_step(conn, "t", M)
