import numpy as np
import psycopg
import pytest
from hypothesis import given, settings

import cdr_pg
from cdr_pg import Matrix
from tests import oracle
from tests.support import assert_in_step, fill, one


def test_the_udfs_equal_the_sql_functions(db, conn, plpython):
    @settings(max_examples=30)
    @given(oracle.cases())
    def check(case):
        m, x, y, w = case
        with conn.transaction(force_rollback=True):
            db.create_matrix(m)
            results = [
                conn.execute(
                    f"SELECT {s}.rho(re, im, p), re::real[] || im::real[]"
                    f" FROM {s}.sketch('m', %s), {s}.probe('m', %s, %s) p",
                    [x.tolist(), y.tolist(), w.tolist()],
                ).fetchone()
                for s in ("cdr", "cdr_py")
            ]
        assert results[0][1] == results[1][1]
        slack = 1e-6 * np.sum((x - y) ** 2) * np.sum(w**2)
        expected = pytest.approx(oracle.expected(m, x - y, w)["rho"], rel=1e-5, abs=slack)
        assert results[0][0] == expected
        assert results[1][0] == expected

    check()


@pytest.mark.parametrize(
    ("blocks", "rows_per_block", "in_numpy"), [(1, 1, False), (1, 80, True), (4, 80, False)]
)
def test_a_backfill_uses_numpy_where_it_wins(
    db, conn, plpython, rng, new_role, blocks, rows_per_block, in_numpy
):
    role, m = new_role(), Matrix(64, blocks, rows_per_block, name="m")
    conn.execute(
        f"GRANT CREATE ON SCHEMA public TO {role}; SET track_functions = 'pl'; SET ROLE {role}"
    )
    db.create_matrix(m)
    conn.execute("CREATE TABLE t (id int PRIMARY KEY, embedding vector(64))")
    fill(conn, "t", rng.normal(size=(20, 64)))
    with conn.transaction():
        db.attach("t", "embedding", "m")
        used = "SELECT count(*) > 0 FROM pg_stat_xact_user_functions WHERE funcname = '_bincount'"
        assert one(conn, used) == in_numpy
    assert_in_step(conn, "t", m)
    assert one(conn, "SELECT re IS NOT NULL FROM cdr_py.sketch('m', array_fill(1, ARRAY[64]))")


def test_errors_are_those_of_sql(db, conn, plpython):
    db.create_matrix(Matrix(4, name="m"))
    with pytest.raises(psycopg.Error, match='vector has 2 values, but matrix "m" has 4'):
        conn.execute("SELECT cdr_py.sketch('m', '[1,2]')")


def test_asking_for_the_udfs_says_what_is_missing(db, conn, new_role):
    available = one(conn, "SELECT count(*) FROM pg_available_extensions WHERE name = 'plpython3u'")
    conn.execute(f"SET ROLE {new_role()}")
    with pytest.raises(cdr_pg.SchemaError, match="superuser" if available else "need plpython3u"):
        db.install(plpython=True)
