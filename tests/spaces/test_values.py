"""Awkward values in rows have a meaning and never block a write. In a query they are refused."""

import numpy as np
import psycopg
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.spaces.homes import create_homes, create_space, make_rows, sql_distances
from tests.support import column, one, text

ROWS = make_rows(np.random.default_rng(2), 30)
QUERY = make_rows(np.random.default_rng(3), 1, missing=0)[0]


@pytest.fixture(scope="module")
def homes(shared_db):
    create_homes(shared_db.connection, ROWS)
    shared_db.connection.execute("SELECT cdr._fit_space('homes', 'alike')")
    return shared_db.connection


@pytest.fixture
def conn(homes):
    with homes.transaction(force_rollback=True):
        yield homes


def points(conn, table="homes"):
    point = one(conn, "SELECT point FROM cdr._space_source(%s, 'alike')", table)
    return column(conn, f"SELECT {point}::real[] FROM {table} ORDER BY id")


def create_one_column(conn, column_type, kind, values):
    conn.execute(f"CREATE TABLE t (id serial PRIMARY KEY, x {column_type})")
    conn.cursor().executemany("INSERT INTO t (x) VALUES (%s)", [[value] for value in values])
    create_space(conn, {"x": kind}, table="t")
    conn.execute("SELECT cdr._fit_space('t', 'alike')")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("photo", "[0,0,0,0,0,0,0,0]"),
        ("place", "{}"),
        ("place", "{1,2,3}"),
        ("place", "{{1,2}}"),
        ("place", "{1,NULL}"),
        ("place", "{1,NaN}"),
        ("place", "{-Infinity,1}"),
        ("price", "0"),
        ("price", "-5"),
        ("price", "NaN"),
        ("price", "Infinity"),
        ("listed", "infinity"),
        ("built", "-infinity"),
    ],
)
def test_a_value_that_cannot_be_compared_counts_as_missing(conn, name, value):
    conn.execute(f"INSERT INTO homes (id, {name}) VALUES (100, NULL), (101, %s)", [value])
    missing, awkward = sql_distances(conn, QUERY)[-2:]
    assert awkward == missing
    assert points(conn)[-1] == points(conn)[-2]
    assert (
        one(conn, "SELECT cdr.space_values(h, 'alike') FROM homes h WHERE id = 101")[name] is None
    )
    unusable = "SELECT field FROM cdr.space_drift('homes', 'alike') WHERE unusable_rows = 1"
    assert column(conn, unusable) == [name]


floats32 = st.floats(width=32, allow_nan=False, allow_infinity=False)
EXTREMES = {
    ("float8", "number"): st.floats().map(str),
    ("float8", "log"): st.floats().map(str),
    ("numeric", "number"): st.integers(-500, 500).map(lambda power: f"-7e{power}"),
    ("numeric", "log"): st.sampled_from(["7e-305", "7e-5", "0", "7", "7e305", "7e500"]),
    ("vector(2)", "l2"): st.lists(floats32, min_size=2, max_size=2).map(text),
    ("vector(2)", "cosine"): st.lists(floats32, min_size=2, max_size=2).map(text),
    ("timestamptz", "time"): st.sampled_from(["4713-01-01 BC", "294276-12-31 23:59+00", "epoch"]),
    ("text", "category"): st.sampled_from(["", "a", "b'\\"]),
}


@pytest.mark.parametrize(("column_type", "kind"), EXTREMES)
@settings(max_examples=12)
@given(data=st.data())
def test_no_value_scale_or_weight_raises_an_error(homes, column_type, kind, data):
    values = st.lists(EXTREMES[column_type, kind], min_size=4, max_size=4)
    scale = data.draw(st.sampled_from([None, 1e-50, 1e-14, 1e14, 1e50]))
    weight = data.draw(st.sampled_from([1e-50, 1, 1e50]))
    with homes.transaction(force_rollback=True):
        create_one_column(homes, column_type, {"kind": kind, "scale": scale}, data.draw(values) * 4)
        for value in [*data.draw(values), None]:
            homes.execute("INSERT INTO t (x) VALUES (%s)", [value])
        assert all(point is None or np.abs(point).max() < 2e15 for point in points(homes, "t"))
        homes.execute("SELECT cdr.space_drift('t', 'alike')")
        for query in column(homes, "SELECT cdr.space_values(t, 'alike') FROM t WHERE id > 18"):
            if query["x"] is not None:
                found = sql_distances(homes, query, {"x": weight}, table="t")
                assert np.isfinite(found).all()
                assert found.min() == 0


@pytest.mark.parametrize("size", [1e-40, 1e-25, 1e25, 1e37])
@pytest.mark.parametrize("kind", ["l2", "cosine"])
def test_the_size_of_the_values_does_not_matter(conn, rng, kind, size):
    rows = np.float64(np.float32(rng.normal(size=(20, 4)) * size))
    create_one_column(conn, "vector(4)", kind, map(text, rows))
    query = {"x": rows[0].tolist()}
    if kind == "cosine":
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    expected = np.linalg.norm(rows - rows[0], axis=1) / np.sqrt(2 * rows.var(axis=0).sum())
    np.testing.assert_allclose(sql_distances(conn, query, table="t"), expected, rtol=1e-4)
    placed = np.array(points(conn, "t"))
    np.testing.assert_allclose(np.linalg.norm(placed - placed[0], axis=1), expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("column_type", "stored", "other", "spellings"),
    [
        ("mood", "glad", "sad", ["glad"]),
        ("feeling", "glad", "sad", ["glad"]),
        ("bigint", "3", "4", [3, 3.0, "3"]),
        ("boolean", "t", "f", [True, "true"]),
        ("char(5)", "ab", "abc", ["ab", "ab   "]),
        ("varchar(5)", "7", "7 ", ["7", 7]),
        ('text COLLATE "POSIX"', "é'\\", "É'\\", ["é'\\"]),
        ("uuid", "a" * 32, "b" * 32, ["A" * 32]),
    ],
)
def test_the_types_of_a_category(conn, column_type, stored, other, spellings):
    conn.execute("CREATE TYPE mood AS ENUM ('sad', 'glad'); CREATE DOMAIN feeling AS mood")
    create_one_column(conn, column_type, {"kind": "category", "scale": 1}, [stored, other] * 5)
    point = one(conn, "SELECT point FROM cdr._space_source('t', 'alike')")
    conn.execute(f"CREATE INDEX ON t (({point}))")
    for spelling in spellings:
        assert sql_distances(conn, {"x": spelling}, table="t").tolist() == [0, 1] * 5


@pytest.mark.parametrize(
    ("column_type", "stored", "query", "days"),
    [
        ("date", "2024-03-01", "2024-03-02T12:00:00", 1.5),
        ("timestamp", "2024-03-01 06:00", "2024-03-01", 0.25),
        ("timestamp", "2024-03-01 06:00", "2024-03-01T06:00+06:00", 0.25),
        ("timestamptz", "2024-03-01 06:00+00", "2024-03-01T06:00+06:00", 0.25),
    ],
)
def test_times_do_not_depend_on_the_zone_of_the_session(conn, column_type, stored, query, days):
    create_one_column(conn, column_type, {"kind": "time", "scale": 1}, [stored] * 10)
    placed = points(conn, "t")
    conn.execute("SET LOCAL timezone = 'Asia/Tokyo'; SET LOCAL datestyle = 'German'")
    assert sql_distances(conn, {"x": query}, table="t")[0] == pytest.approx(days)
    assert points(conn, "t") == placed
    own = one(conn, "SELECT cdr.space_values(t, 'alike') FROM t")
    assert sql_distances(conn, own, table="t")[0] == 0


@pytest.mark.parametrize(
    ("query", "weights", "message"),
    [
        ({"colour": 1}, None, 'no field "colour"; its fields are: photo, words'),
        ({"rooms": 1}, {"colour": 1}, 'no field "colour"'),
        ([1, 2], None, "the query must be a JSON object by field name"),
        ({"rooms": 1}, [1], "weights must be a JSON object by field name"),
        ({}, None, "no field of space .alike. counts"),
        ({"rooms": 1, "price": None}, {"rooms": 0, "price": 0}, "no field of space .alike. counts"),
        ({"rooms": 1}, {"rooms": -1}, 'weight of field "rooms" must be a number from 0'),
        ({"rooms": 1}, {"rooms": "2"}, 'weight of field "rooms" must be a number from 0'),
        ({"rooms": 1}, {"rooms": 1e-60}, "the largest weight must be from 1e-50"),
        ({"photo": [0] * 8}, None, '"photo" of the query must be .* not all zero'),
        ({"photo": [1, 2]}, None, 'has 2 values, but column "photo" has 8 dimensions'),
        ({"place": [1, 2, 3]}, None, 'has 3 values, but column "place" has 2 dimensions'),
        ({"place": [1, None]}, None, "a list of finite numbers"),
        ({"place": 1}, None, "a list of finite numbers"),
        ({"price": 0}, None, "a finite number above 0, not 0"),
        ({"rooms": "NaN"}, None, "a finite number"),
        ({"rooms": True}, None, "a finite number"),
        ({"built": "soon"}, None, "a date or a time"),
        ({"built": 20240101}, None, "a date or a time"),
        ({"district": ["a"]}, None, "one value of type text"),
        ({"garden": "perhaps"}, None, "one value of type boolean"),
    ],
)
def test_a_bad_query_is_refused(conn, query, weights, message):
    with pytest.raises(psycopg.errors.InvalidParameterValue, match=message):
        sql_distances(conn, query, weights)


def test_a_value_without_weight_is_not_read(conn):
    found = sql_distances(conn, {"rooms": 3, "price": -1}, {"price": 0})
    assert found.tolist() == sql_distances(conn, {"rooms": 3}).tolist()
    with pytest.raises(psycopg.errors.InvalidParameterValue, match="not both"):
        sql_distances(conn, {"rooms": 3}, {"rooms": 1}, {"rooms": 1})


@pytest.mark.parametrize(
    ("name", "fields", "message"),
    [
        ("other", '["rooms"]', "fields must map names to kinds"),
        ("other", "{}", "number of fields must be a whole number from 1 to 100"),
        ("other", '{"rooms": "number", "rooms": "log"}', "named twice"),
        ("other", '{"rooms": "size"}', "the kinds are l2, cosine"),
        ("other", '{"rooms": {"scale": 2}}', "has the kind null"),
        ("other", '{"rooms": {"kind": "log", "weight": 2}}', 'has the option "weight"'),
        ("other", '{"rooms": {"kind": "log", "scale": 0}}', "from 1e-50 to 1e50"),
        ("other", '{"rooms": {"kind": "log", "scale": "2"}}', "must be a number"),
        ("other", '{"colour": "category"}', 'column "colour" of table homes does not exist'),
        ("other", '{"district": "number"}', "has type text, but a field of kind number needs"),
        ("rooms", '{"rooms": "number"}', "a name of its own"),
        ("alike", '{"rooms": "number"}', "with other fields"),
        ("", '{"rooms": "number"}', "a name must have 1 to 63"),
    ],
)
def test_a_bad_definition_is_refused(conn, name, fields, message):
    with pytest.raises(psycopg.Error, match=message):
        conn.execute("SELECT cdr.create_space('homes', %s, %s)", (name, fields))


def test_a_null_query_gives_null(conn):
    assert set(sql_distances(conn, None)) == {None}
