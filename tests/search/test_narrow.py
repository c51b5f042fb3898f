"""Narrow vectors get the exact answer from a box."""

import numpy as np
import pytest

from benchmarks import families
from tests.search.support import explain, recalls, rows_of, search, table
from tests.support import both_paths, distances, nearest, needs, one, scans_cost_more

pytestmark = both_paths

RNG = np.random.default_rng(0)
DATA = np.float32(RNG.normal(size=(10_010, 5)) * [1, 1, 3, 100, 0.01])
DATA[:, 2] = DATA[:, 2].round()
ROWS, QUERIES = DATA[:10_000], DATA[10_000:]
UNITS = 1 / ROWS.std(axis=0)


@pytest.fixture(scope="module")
def conn(shared_db):
    conn = shared_db.connection
    has_cube = one(conn, "SELECT count(*) FROM pg_available_extensions WHERE name = 'cube'")
    needs(has_cube, "this server lacks the cube module")
    scans_cost_more(conn)
    table(conn, ROWS)
    conn.execute("SELECT cdr.create_index('t', 'embedding', m => 8, ef_construction => 16)")
    return conn


@pytest.mark.parametrize("family", families.ALL_FAMILIES)
def test_the_answer_is_exact_for_any_weights(conn, rng, family):
    for units in (1, UNITS):
        weights = [units * families.draw(family, 5, rng, [1] * 5) for _ in QUERIES]
        assert recalls(conn, ROWS, QUERIES, weights, path="exact", share=1).min() == 1
    reasons = [explain(conn, q, w)["reason"] for q, w in zip(QUERIES, weights, strict=True)]
    # Where the one weight falls on the rounded column, rows tie by the thousand.
    assert sum("lies in a box" in reason or "by key" in reason for reason in reasons) >= 7, reasons


def test_explain_says_that_it_is_exact(conn):
    found = explain(conn, QUERIES[0], [1, 1, 1, 0.1, 0])
    assert (found["path"], "lies in a box" in found["reason"]) == ("exact", True)
    assert "t_embedding_cdr_box" in found["plan"]


def test_radius_filter_and_pages(conn):
    query, weights = QUERIES[1], np.array([1, 1, 1, 0.1, 0])
    order = nearest(ROWS, query, weights, 200)
    radius = np.sort(distances(ROWS, query, weights))[49:51].mean()
    assert search(conn, query, weights, max_results=None, max_distance=radius) == order[:50]
    even = [key for key in order if key % 2 == 0]
    assert search(conn, query, weights, filter="id % 2 = 0") == even[:10]
    last = rows_of(conn, query, weights)[-1]
    assert search(conn, query, weights, after=last) == order[10:20]


def test_ties_come_in_the_order_of_their_keys(conn):
    weights = np.array([0, 0, 1, 0, 0])
    for query in (QUERIES[0], QUERIES[0] + np.float32(0.25)):
        assert search(conn, query, weights) == nearest(ROWS, query, weights)


def test_without_cube_search_still_works(db, new_role):
    role, conn = new_role(), db.connection
    conn.execute(f"GRANT CREATE ON SCHEMA public TO {role}; SET ROLE {role}")
    rows = np.float32(ROWS[:1000] * UNITS)
    table(conn, rows)
    conn.execute("SELECT cdr.create_index('t', 'embedding')")
    assert not one(conn, "SELECT has_box FROM cdr.indexes")
    assert recalls(conn, rows, QUERIES * UNITS, candidates=60).mean() >= 0.95


def test_rows_that_arrive_in_order_make_no_larger_box(conn):
    steps = np.arange(900)[:, None] / 100
    rows, sizes = np.float32(np.hstack([steps, steps**2])), []
    for name, order in (("sorted", rows), ("shuffled", RNG.permutation(rows))):
        table(conn, order, name=name)
        conn.execute("SELECT cdr.create_index(%s, 'embedding')", [name])
        sizes.append(
            one(conn, "SELECT pg_relation_size(%s::regclass)", f"{name}_embedding_cdr_box")
        )
    assert sizes[0] <= 3 * sizes[1]


def test_the_box_blocks_no_writer_where_new_functions_are_not_public(conn, db, new_role):
    role, other = new_role(), db.connection
    other.execute("ALTER DEFAULT PRIVILEGES REVOKE EXECUTE ON FUNCTIONS FROM PUBLIC")
    table(other, ROWS[:200])
    other.execute(f"SELECT cdr.create_index('t', 'embedding'); GRANT ALL ON t TO {role}")
    other.execute(f"SET ROLE {role}; INSERT INTO t VALUES (-1, '[1,2,3,4,5]')")
    assert one(other, "SELECT has_box FROM cdr.indexes")
    assert search(other, [1, 2, 3, 4, 5])[0] == -1
