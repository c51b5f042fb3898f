"""SQL against NumPy, over all kinds, missing values and scales."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from tests.spaces.homes import (
    FIELDS,
    Formula,
    as_json,
    counts,
    create_homes,
    create_space,
    make_rows,
    names,
    queries,
    sql_distances,
    weights,
)
from tests.support import column, one

ROWS = make_rows(np.random.default_rng(1), 50, missing=0.2)
FORMULA = Formula(ROWS)


@pytest.fixture(scope="module")
def conn(shared_db):
    create_homes(shared_db.connection, ROWS)
    shared_db.connection.execute("SELECT cdr._fit_space('homes', 'alike')")
    return shared_db.connection


def test_scales_are_the_root_mean_square_distance_between_rows(conn):
    listed = "SELECT fitted, scales, spreads FROM cdr.spaces WHERE name = 'alike'"
    fitted, scales, spreads = conn.execute(listed).fetchone()
    assert fitted
    assert list(scales) == list(FIELDS)
    assert scales == pytest.approx(FORMULA.scales, rel=1e-6)
    assert spreads == pytest.approx(FORMULA.spreads, rel=1e-6)


@settings(max_examples=30)
@given(queries, weights)
def test_distances_and_parts(conn, query, weights):
    assume(counts(query, weights))
    expected = FORMULA.distances(query, weights)
    np.testing.assert_allclose(sql_distances(conn, query, weights), expected, rtol=1e-4)
    parts = column(
        conn,
        "SELECT cdr.space_parts(h, q) FROM homes h, cdr.space_query('homes', 'alike', %s, %s) q"
        " ORDER BY id",
        as_json(query),
        as_json(weights),
    )
    terms = FORMULA.parts(query, weights)
    assert set(parts[0]) == set(terms)
    for name, term in terms.items():
        np.testing.assert_allclose([row[name] for row in parts], term, rtol=1e-4)


@settings(max_examples=15)
@given(queries, weights)
def test_shares_are_squared_weights_and_unnamed_ones_are_zero(conn, query, shares):
    assume(counts(query, shares, unnamed=0))
    expected = FORMULA.distances(query, {name: shares.get(name, 0) ** 0.5 for name in FIELDS})
    np.testing.assert_allclose(sql_distances(conn, query, shares=shares), expected, rtol=1e-4)


def point_distances(conn, query, weights, name="alike"):
    point = one(conn, "SELECT point FROM cdr._space_source('homes', %s)", name)
    points = np.array(column(conn, f"SELECT {point}::real[] FROM homes ORDER BY id"))
    aim, gains = conn.execute(
        "SELECT point::real[], gains"
        " FROM cdr._prepare_query('homes', %s, NULL, %s, %s, NULL, for_walk => false)",
        (name, as_json(query), as_json(weights)),
    ).fetchone()
    return np.linalg.norm((points - aim) * gains, axis=1)


@settings(max_examples=30)
@given(queries, weights)
def test_points_are_as_far_apart_as_rows(conn, query, weights):
    assume(counts(query, weights))
    np.testing.assert_allclose(
        point_distances(conn, query, weights),
        FORMULA.distances(query, weights),
        rtol=1e-4,
        atol=1e-6 * max([1, *weights.values()]),
    )


@settings(max_examples=15)
@given(queries, st.dictionaries(names, st.integers(-8, 8), min_size=1))
def test_given_scales(conn, query, exponents):
    fields = {n: {"kind": FORMULA.kinds[n], "scale": 10.0**e} for n, e in exponents.items()}
    query = {name: value for name, value in query.items() if name in fields}
    assume(counts(query, {}))
    with conn.transaction(force_rollback=True):
        create_space(conn, fields, name="scaled")
        expected = Formula(ROWS, fields).distances(query)
        np.testing.assert_allclose(sql_distances(conn, query, name="scaled"), expected, rtol=1e-4)
        conn.execute("SELECT cdr._fit_space('homes', 'scaled')")
        slack = 1e-4 * expected.max() + 1e-16
        assert all(point_distances(conn, query, {}, "scaled") <= expected + slack)


def test_shares_of_cosine_fields_rank_as_a_sum_of_cosines_does(conn):
    fields = {name: {"kind": "cosine", "scale": 1} for name in ("photo", "words")}
    whole = [key for key, row in enumerate(ROWS) if row["photo"] and row["words"]]
    query = {name: ROWS[whole[0]][name] for name in fields}
    with conn.transaction(force_rollback=True):
        create_space(conn, fields, name="cosines")
        found = sql_distances(conn, query, shares={"photo": 0.7, "words": 0.3}, name="cosines")

    def cosines(name):
        vectors = np.array([ROWS[key][name] for key in whole])
        return vectors @ query[name] / np.linalg.norm(vectors, axis=1) / np.linalg.norm(query[name])

    blend = 0.7 * cosines("photo") + 0.3 * cosines("words")
    np.testing.assert_allclose(1 - found[whole] ** 2 / 2, blend, atol=1e-6)


def test_a_row_as_a_query(conn):
    for key, row in enumerate(ROWS[:8]):
        query = one(conn, "SELECT cdr.space_values(h, 'alike') FROM homes h WHERE id = %s", key)
        found = sql_distances(conn, query)
        assert found[key] == 0
        np.testing.assert_allclose(found, FORMULA.distances(row), rtol=1e-4)


def test_the_distance_takes_rows_of_subqueries_and_outer_joins(conn):
    statement = (
        "SELECT cdr.space_distance(h, q) FROM generate_series(49, 50) AS wanted"
        " LEFT JOIN (SELECT {}, 1 AS extra FROM homes) h ON h.id = wanted,"
        " cdr.space_query('homes', 'alike', %s) q ORDER BY wanted"
    )
    found = column(conn, statement.format("*"), as_json(ROWS[0]))
    assert found == [pytest.approx(FORMULA.distances(ROWS[0])[49], rel=1e-5), None]
    with pytest.raises(Exception, match="the row must have these columns"):
        column(conn, statement.format("id, rooms"), as_json(ROWS[0]))
