"""When scales are measured, when they are not, and how their drift is reported."""

import numpy as np
import pytest

from tests.spaces.homes import (
    Formula,
    create_homes,
    create_space,
    findings,
    insert,
    make_rows,
    sql_distances,
)
from tests.support import column, one

ROWS = make_rows(np.random.default_rng(4), 40)
QUERY = make_rows(np.random.default_rng(5), 1, missing=0)[0]


@pytest.fixture
def conn(shared_db):
    with shared_db.connection.transaction(force_rollback=True):
        yield shared_db.connection


def assert_matches(conn, formula, rows=None):
    expected = formula.distances(QUERY, rows=rows)
    np.testing.assert_allclose(sql_distances(conn, QUERY), expected, rtol=1e-4)


@pytest.mark.parametrize("at_first", [0, 3])
def test_a_space_made_before_its_data_has_the_right_proportions(conn, at_first):
    create_homes(conn, ROWS[:at_first])
    assert findings(conn) == []
    insert(conn, ROWS[at_first:], first=at_first)
    assert not one(conn, "SELECT fitted FROM cdr.spaces")
    assert_matches(conn, Formula(ROWS))
    [problem] = findings(conn)
    assert "not fitted" in problem
    assert problem.endswith(", ".join(QUERY))

    conn.execute(one(conn, "SELECT remedy FROM cdr._space_findings()"))
    assert one(conn, "SELECT fitted FROM cdr.spaces")
    assert_matches(conn, Formula(ROWS))
    assert findings(conn) == []


def test_scales_stay_until_a_refit_and_drift_is_reported(conn):
    create_homes(conn, ROWS)
    later = [row | {"price": 10**key, "district": "new"} for key, row in enumerate(ROWS)]
    later = [row | {"rooms": 50} for row in later] * 2
    insert(conn, later, first=len(ROWS))
    create_space(conn)
    assert_matches(conn, Formula(ROWS), ROWS + later)

    before, now = Formula(ROWS), Formula(ROWS + later)
    drift = dict(conn.execute("SELECT field, spread FROM cdr.space_drift('homes', 'alike')"))
    assert drift == pytest.approx({n: now.spreads[n] / before.spreads[n] for n in QUERY}, rel=1e-5)
    assert [problem.split('"')[1] for problem in findings(conn)] == ["price", "rooms"]

    conn.execute("SELECT cdr.refit_space('homes', 'alike')")
    assert_matches(conn, now)
    assert findings(conn) == []


def test_a_mean_that_moves_is_drift_too(conn):
    create_homes(conn, ROWS)
    conn.execute("UPDATE homes SET built = built + 50000, district = district || 'x'")
    shift = one(conn, "SELECT shift FROM cdr.space_drift('homes', 'alike') WHERE field = 'built'")
    assert shift == pytest.approx(50000 / Formula(ROWS).spreads["built"])
    assert [problem.split('"')[1] for problem in findings(conn)] == ["built"]


def test_constant_and_empty_columns_change_no_order_and_get_a_scale_once_they_vary(conn):
    conn.execute(
        "CREATE TABLE t AS SELECT id, id AS x, 0.1::float8 AS flat, NULL::vector AS empty,"
        " ARRAY[id, 2 * id]::real[] AS parallel FROM generate_series(0, 19) id"
    )
    create_space(conn, {"x": "number", "flat": "number", "empty": "l2", "parallel": "cosine"}, "t")
    conn.execute("SELECT cdr._fit_space('t', 'alike')")
    spread = np.sqrt(2 * np.arange(20).var())
    assert one(conn, "SELECT scales FROM cdr.spaces") == pytest.approx(
        {"x": spread, "flat": None, "empty": None, "parallel": None}
    )
    query = {"x": 0, "flat": 2.1, "empty": [1], "parallel": [1, 2]}
    aimed = (
        "SELECT points::text"
        """ FROM cdr._aim_in_space('t', 'alike', NULL, '{"x": 0, "flat": 1}', NULL, NULL)"""
    )
    expected = np.hypot(np.arange(20) / spread, 2)
    np.testing.assert_allclose(sql_distances(conn, query, table="t"), expected)
    assert one(conn, aimed) is not None
    assert findings(conn) == []

    conn.execute("UPDATE t SET flat = 1000 * id + 2.1")
    expected = np.sqrt(2) * np.arange(20) / spread
    np.testing.assert_allclose(sql_distances(conn, query, table="t"), expected, atol=1e-6)
    assert one(conn, aimed) is None


def test_a_constant_field_of_a_large_table_is_reported(conn):
    conn.execute("CREATE TABLE t AS SELECT 1 AS flat FROM generate_series(0, 10000)")
    create_space(conn, {"flat": "number"}, "t")
    create_space(conn, {"flat": {"kind": "number", "scale": 1}}, "t", "scaled")
    [problem] = findings(conn)
    assert "constant or nearly empty" in problem


@pytest.mark.parametrize("kinds", [15, 200, 20000])
def test_points_of_a_category_are_never_farther_apart_than_its_rows(conn, kinds):
    conn.execute(
        f"CREATE TABLE t AS SELECT id, 'value ' || CASE WHEN id % 3 = 0 THEN 0 ELSE id % {kinds}"
        " END AS x FROM generate_series(1, 6000) id"
    )
    create_space(conn, {"x": {"kind": "category", "scale": 1}}, "t")
    conn.execute("SELECT cdr._fit_space('t', 'alike')")
    shared = one(conn, "SELECT avg((x = 'value 0')::int)::float8 FROM t")
    conn.execute("DELETE FROM t WHERE id > 200; INSERT INTO t VALUES (201, 'new'), (202, NULL)")
    labels = np.array(column(conn, "SELECT x FROM t ORDER BY id"))
    point = one(conn, "SELECT point FROM cdr._space_source('t', 'alike')")
    points = np.array(column(conn, f"SELECT {point}::real[] FROM t ORDER BY id"))
    assert points.shape[1] == 32

    for label, frequency in [("value 0", shared), ("new", 0)]:
        expected = np.float64(labels != label)
        expected[-1] = np.sqrt(1 - frequency)
        np.testing.assert_allclose(sql_distances(conn, {"x": label}, table="t"), expected)
        gaps = np.linalg.norm(points - points[list(labels).index(label)], axis=1)
        assert all(gaps <= expected + 1e-6)
        assert np.mean(gaps[expected > 0] > 0.5) > 0.9


@pytest.mark.parametrize(
    "change",
    ["ALTER TYPE mood RENAME VALUE 'sad' TO 'blue'", "ALTER TABLE t ALTER x TYPE text"],
)
def test_a_fit_lapses_when_labels_or_types_change(conn, change):
    conn.execute(
        "CREATE TYPE mood AS ENUM ('sad', 'glad'); CREATE TABLE t AS SELECT id,"
        " (ARRAY['sad', 'glad'])[id % 2 + 1]::mood AS x FROM generate_series(1, 10) id"
    )
    create_space(conn, {"x": "category"}, "t")
    conn.execute("ALTER TYPE mood ADD VALUE 'calm' BEFORE 'glad'")
    assert one(conn, "SELECT fitted FROM cdr.spaces")
    conn.execute(change)
    assert not one(conn, "SELECT fitted FROM cdr.spaces")
    np.testing.assert_allclose(sql_distances(conn, {"x": "glad"}, table="t"), [0, 2**0.5] * 5)
    assert len(findings(conn)) == 1


def test_vectors_of_a_new_width_are_reported(conn):
    create_homes(conn, ROWS)
    conn.execute("UPDATE homes SET place = place || 1::real")
    [problem] = findings(conn)
    assert 'field "place" have another width' in problem
