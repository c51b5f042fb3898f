"""Scoring inlines, runs in parallel, and builds its probe once."""

import numpy as np
import pytest

from tests.support import clustered, column, nearest, one, plan

QUERY = "'[1,2,3,4,5,6,7,8]'"
FUNCTIONS = ["distance", "rho", "rho_centered"]


@pytest.fixture(scope="module")
def conn(shared_db):
    rows = np.random.default_rng(0).normal(size=(500, 8))
    shared_db.create_collection("t", 8, 2).upsert(range(500), rows)
    shared_db.connection.execute("ANALYZE t")
    return shared_db.connection


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("other", ["", "embedding_im, embedding_re,"])
def test_scoring_inlines_and_runs_in_parallel(conn, function, other):
    statement = (
        f"SELECT id FROM t, cdr.probe('t', {QUERY}, {QUERY}) p"
        f" ORDER BY cdr.{function}(embedding_re, embedding_im, {other} p) LIMIT 5"
    )
    serial = column(conn, statement)
    with conn.transaction(force_rollback=True):
        conn.execute("""SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0;
            SET min_parallel_table_scan_size = 0; SET max_parallel_workers_per_gather = 2""")
        found = plan(conn, statement)
        assert column(conn, statement) == serial
    assert "Parallel Seq Scan" in found
    assert "vector_l2_squared_distance" in found
    for hidden in (f"cdr.{function}(", "cdr._part(", "cdr._signed_sum(", "p.*"):
        assert hidden not in found


@pytest.mark.parametrize("mode", ["force_generic_plan", "force_custom_plan"])
@pytest.mark.parametrize(
    "statement",
    [
        """SELECT id, cdr.rho(embedding_re, embedding_im, p) FROM t, cdr.probe('t', $1, $2) AS p
        WHERE cdr.distance(embedding_re, embedding_im, p) < 1000
        ORDER BY cdr.distance(embedding_re, embedding_im, p) LIMIT 10""",
        """SELECT id FROM t, cdr.probe(cdr.matrix_of('t', 'embedding'), $1, $2) AS p
        WHERE cdr.within(embedding_re, embedding_im, p, 50)""",
        """SELECT t.id FROM t, t AS seed,
            cdr.probe_from_sketch('t', seed.embedding_re, seed.embedding_im, coalesce($1, $2)) AS p
        WHERE seed.id = 3 ORDER BY cdr.distance(t.embedding_re, t.embedding_im, p) LIMIT 10""",
        """SELECT count(*) FROM t a, t b, cdr.weights('t', coalesce($1, $2)) AS w WHERE a.id < 9
        AND cdr.distance(a.embedding_re, a.embedding_im, b.embedding_re, b.embedding_im, w) < 9""",
        "SELECT t.id FROM cdr.search('t', 'embedding', $1, $2) s JOIN t ON t.id = s.id::bigint",
    ],
)
def test_the_probe_is_built_once(conn, mode, statement):
    calls = "SELECT sum(calls) FROM pg_stat_xact_user_functions WHERE funcname = '_weighted_probe'"
    with conn.transaction(force_rollback=True):
        conn.execute(f"SET track_functions = 'pl'; SET plan_cache_mode = {mode}")
        conn.execute(f"PREPARE q AS {statement}")
        before = one(conn, calls) or 0
        assert conn.execute(f"EXECUTE q({QUERY}, {QUERY})").fetchall()
        assert one(conn, calls) - before == 1
        conn.execute("DEALLOCATE q")


@pytest.mark.parametrize("mode", ["force_generic_plan", "force_custom_plan"])
def test_the_bare_order_by_uses_the_index(db, rng, mode):
    conn, weights = db.connection, np.linspace(0.2, 1, 64)
    rows, (query,) = np.split(clustered(rng, 1001, 64), [1000])
    db.create_collection("t", 64).upsert(range(1000), rows)
    conn.execute("SELECT cdr.create_index('t', 'embedding'); ANALYZE t")
    expression = one(conn, "SELECT expression FROM cdr.indexes")
    conn.execute(f"SET plan_cache_mode = {mode}")
    conn.execute(f"""PREPARE q AS SELECT id FROM t ORDER BY {expression}
        <-> (SELECT cdr.lift_query(p, t_embedding_frame()) FROM cdr.probe('t', $1, $2) p)
        LIMIT 40""")
    call = f"EXECUTE q('{query.tolist()}', '{weights.tolist()}')"
    assert "Index Scan using t_embedding_cdr_idx" in plan(conn, call)
    assert len(set(column(conn, call)) & set(nearest(rows, query, weights))) >= 8
