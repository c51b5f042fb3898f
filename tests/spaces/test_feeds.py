"""Rows that come long after the fit."""

import numpy as np
import pytest

from tests.spaces.homes import as_json, create_space
from tests.spaces.listings import search
from tests.support import clustered, column, one, text

OLD, ROWS, DIMS = 300, 1500, 16
BY_INDEX = "candidates => 60"
RNG = np.random.default_rng(5)
BODIES, QUERIES = np.split(clustered(RNG, ROWS + 12, DIMS), [ROWS])
# The newest row lies about 60 standard deviations from the fit.
DAYS = np.r_[RNG.uniform(0, 20, OLD), RNG.uniform(20, 365, ROWS - OLD)]


def append(conn, keys):
    with conn.cursor().copy("COPY posts (id, body, day) FROM STDIN") as copy:
        for key in keys:
            copy.write_row((key, text(BODIES[key]), DAYS[key]))
    conn.execute("ANALYZE posts")


def create_feed(conn, fields, format_2=False):
    conn.execute(f"CREATE TABLE posts (id integer PRIMARY KEY, body vector({DIMS}), day float8)")
    append(conn, range(OLD))
    create_space(conn, fields, "posts")
    if format_2:
        conn.execute("UPDATE cdr._space_fits_stored SET fits[2].code_marks = NULL")
    conn.execute("SELECT cdr.create_index('posts', 'alike')")


@pytest.fixture
def conn(shared_db):
    with shared_db.connection.transaction(force_rollback=True):
        yield shared_db.connection


def recall(conn, queries, by_index=BY_INDEX):
    shares = []
    for query in queries:
        found, exact = (
            {hit["id"] for hit in search(conn, query, None, more, "posts")}
            for more in (by_index, "exact => true")
        )
        shares.append(len(found & exact) / len(exact))
    return np.mean(shares)


def path(conn, query):
    statement = f"SELECT path FROM cdr.explain('posts', 'alike', %s::jsonb, {BY_INDEX})"
    return one(conn, statement, as_json(query))


def test_new_rows_are_found_by_the_index_where_the_query_ignores_the_time(conn):
    create_feed(conn, {"body": "cosine", "day": "number"})
    append(conn, range(OLD, ROWS))
    queries = [{"body": body.tolist()} for body in QUERIES]
    assert path(conn, queries[0]) == "index"
    assert recall(conn, queries) > 0.9


def test_a_query_that_names_the_time_is_not_misled_by_other_folds(conn):
    create_feed(conn, {"body": "cosine", "day": "number"})
    append(conn, range(OLD, ROWS))
    aimed = "SELECT least_candidates FROM cdr._aim_in_space('posts', 'alike', NULL, %s, NULL, NULL)"
    assert one(conn, aimed, '{"day": 10}') is None
    candidates = one(conn, aimed, '{"day": 360}')
    assert 400 < candidates < 800
    queries = [{"body": body.tolist(), "day": 360} for body in QUERIES]
    assert recall(conn, queries, f"candidates => {candidates}") > 0.9


def assert_drift_sets_the_index_aside_until_a_refit(conn):
    query = {"body": QUERIES[0].tolist()}
    assert path(conn, query) == "index"
    append(conn, range(OLD, ROWS))
    assert path(conn, query) == "exact"
    conn.execute("SELECT cdr.refit_space('posts', 'alike')")
    assert path(conn, query) == "index"


def test_an_index_without_folds_is_set_aside_once_its_rows_have_drifted(conn):
    create_feed(conn, {"body": "cosine", "day": "number"}, format_2=True)
    assert_drift_sets_the_index_aside_until_a_refit(conn)


def test_drift_is_seen_where_row_level_security_hides_the_statistics(conn):
    create_feed(conn, {"body": "cosine", "day": "number"}, format_2=True)
    conn.execute(
        "CREATE ROLE feed_reader; GRANT SELECT ON posts TO feed_reader;"
        "ALTER TABLE posts ENABLE ROW LEVEL SECURITY; CREATE POLICY every ON posts USING (true);"
        "SET LOCAL ROLE feed_reader"
    )
    query = {"body": QUERIES[0].tolist()}
    assert path(conn, query) == "index"
    conn.execute("RESET ROLE")
    append(conn, range(OLD, ROWS))
    conn.execute("SET LOCAL ROLE feed_reader")
    assert path(conn, query) == "exact"


def test_an_index_on_sketches_is_set_aside_once_its_rows_have_drifted(db):
    conn = db.connection
    create_feed(conn, {"body": "cosine", "day": "number"})
    conn.execute("SELECT cdr.create_space_matrix('posts', 'alike', 'm', compression => 1)")
    conn.execute("SELECT cdr.attach('posts', 'alike', 'm')")
    conn.execute("SELECT cdr.create_index('posts', 'alike', source => 'sketches', rebuild => true)")
    assert_drift_sets_the_index_aside_until_a_refit(conn)


def test_folding_keeps_the_fitted_range_and_never_widens_a_gap(conn):
    values = np.linspace(-100, 100, 401)
    statement = "SELECT cdr._folded(x, 5, 12) FROM unnest(%s::float8[]) x"
    folded = np.array(column(conn, statement, values.tolist()))
    inside = abs(values - 5) <= 12
    assert folded[inside].tolist() == values[inside].tolist()
    assert all(abs(folded - 5) <= 12)
    np.testing.assert_allclose(abs(np.diff(folded)), 0.5)
