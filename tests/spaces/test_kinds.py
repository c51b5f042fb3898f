"""Places, tags, counts, caps and bounds, against plain Python."""

import numpy as np
import psycopg
import pytest

from tests.spaces.homes import as_json, create_space, sql_distances
from tests.spaces.listings import (
    FIELDS,
    capped,
    chord,
    create_listings,
    make_rows,
    options,
    parts,
    search,
    spread,
)
from tests.support import column, one

ROWS = make_rows(np.random.default_rng(1), 40, missing=0.15)
QUERY = make_rows(np.random.default_rng(2), 1, missing=0)[0]
WEIGHTS = {"place": 2, "features": 0.5, "price": 3}
BOUNDS = {
    "price": {"at_most": 250_000},
    "visits": {"at_least": 20},
    "area": {"at_least": 60, "at_most": 90},
}


@pytest.fixture(scope="module")
def listings(shared_db):
    create_listings(shared_db.connection, ROWS)
    shared_db.connection.execute("SELECT cdr._fit_space('listings', 'alike')")
    return shared_db.connection


@pytest.fixture
def conn(listings):
    with listings.transaction(force_rollback=True):
        yield listings


def distances(conn, query, weights=None, name="alike", table="listings"):
    return sql_distances(conn, query, weights, table=table, name=name)


def test_the_declaration_and_the_spreads(conn):
    create_space(conn, capped("place"), "listings", "capped")
    listed = "SELECT fields, scales, spreads FROM cdr.spaces WHERE name = 'capped'"
    fields, scales, spreads = conn.execute(listed).fetchone()
    assert fields["place"] == {"kind": "geo", "columns": ["lat", "lon"], "cap": 300}
    for name in FIELDS:
        values = [row[name] for row in ROWS if row[name] is not None]
        assert spreads[name] == pytest.approx(spread(options(name)["kind"], values), rel=1e-6)
    assert scales == spreads | {"place": 300}
    create_space(conn, fields, "listings", "capped")
    with pytest.raises(psycopg.errors.DuplicateObject):
        create_space(conn, FIELDS, "listings", "capped")


@pytest.mark.parametrize("query", [QUERY, QUERY | BOUNDS], ids=["values", "bounds"])
@pytest.mark.parametrize(
    "fields",
    [FIELDS, capped(*FIELDS), FIELDS | {"area": options("area", cap=15, scale=40)}],
    ids=["plain", "capped", "capped and scaled"],
)
def test_distances_and_parts(conn, fields, query):
    create_space(conn, fields, "listings", "other")
    terms = parts(ROWS, fields, query, WEIGHTS)
    expected = np.sqrt(sum(terms.values()))
    np.testing.assert_allclose(distances(conn, query, WEIGHTS, "other"), expected, rtol=1e-4)
    hits = search(conn, query, WEIGHTS, "parts => true, max_results => 40", name="other")
    assert len(hits) == len(ROWS)
    for hit in hits:
        own = {name: term[int(hit["id"])] for name, term in terms.items()}
        assert hit["data"]["cdr_parts"] == pytest.approx(own, rel=1e-4)


def test_a_row_as_a_query(conn):
    statement = "SELECT cdr.space_values(l, 'alike') FROM listings l ORDER BY id"
    for key, query in enumerate(column(conn, statement)[:8]):
        assert query | {"photo": None} == ROWS[key] | {"photo": None}
        assert distances(conn, query)[key] == 0


def test_points_and_their_sketches_are_as_far_apart_as_rows(conn):
    conn.execute(
        "SELECT cdr.create_space_matrix('listings', 'alike', 'm', compression => 1);"
        " SELECT cdr.attach('listings', 'alike', 'm');"
        " UPDATE listings SET lat = lat + 1, features = features || 'tag 1'::text WHERE id < 5"
    )
    statement = (
        "SELECT cdr.distance(alike_re, alike_im, p)"
        " FROM listings, cdr.space_probe('listings', 'alike', %s, %s) p ORDER BY id"
    )
    found = column(conn, statement, as_json(QUERY), as_json(WEIGHTS))
    np.testing.assert_allclose(found, distances(conn, QUERY, WEIGHTS), rtol=1e-4)
    with pytest.raises(psycopg.errors.FeatureNotSupported, match="cap, at_least or at_most"):
        column(conn, statement, as_json(BOUNDS), None)


def test_points_of_many_tags_are_never_farther_apart_than_rows(conn):
    conn.execute(
        "CREATE TABLE t AS SELECT id,"
        " ARRAY(SELECT (id * n) % 700 FROM generate_series(1, id % 40) n) AS x"
        " FROM generate_series(1, 200) id"
    )
    create_space(conn, {"x": {"kind": "tags", "scale": 1}}, "t")
    conn.execute("SELECT cdr._fit_space('t', 'alike')")
    point = one(conn, "SELECT point FROM cdr._space_source('t', 'alike')")
    points = np.array(column(conn, f"SELECT {point}::real[] FROM t ORDER BY id"))
    expected = distances(conn, {"x": one(conn, "SELECT x FROM t WHERE id = 30")}, table="t")
    gaps = np.linalg.norm(points - points[29], axis=1)
    assert all(gaps <= expected + 1e-6)
    assert gaps.mean() > 0.9 * expected.mean()


@pytest.mark.parametrize(
    ("stored", "asked"),
    [
        ([10, 179.9], [10, -179.9]),
        ([10, 180], [10, -180]),
        ([10, 350], [10, -10]),
        ([90, 0], [90, 123]),
        ([-89.99, 0], [-89.99, 180]),
        ([0, 0], [0, 180]),
    ],
)
def test_places_across_the_date_line_and_at_the_poles(conn, stored, asked):
    conn.execute("INSERT INTO listings (id, lat, lon) VALUES (100, %s, %s)", stored)
    create_space(conn, {"place": options("place", scale=1)}, "listings", "km")
    found = distances(conn, {"place": asked}, name="km")[-1]
    assert found == pytest.approx(chord(stored, asked), abs=2e-4)


@pytest.mark.parametrize(
    ("name", "columns", "values"),
    [
        ("place", "lat, lon", "90.5, 0"),
        ("place", "lat, lon", "10, 999"),
        ("place", "lat, lon", "10, NULL"),
        ("place", "lat, lon", "'NaN', 'Infinity'"),
        ("features", "features", "'{}'"),
        ("features", "features", "'{NULL}'"),
        ("features", "features", "'{{a},{b}}'"),
        ("visits", "visits", "-1"),
    ],
)
def test_a_value_that_cannot_be_compared_counts_as_missing(conn, name, columns, values):
    conn.execute("INSERT INTO listings (id) VALUES (100)")
    conn.execute(f"INSERT INTO listings (id, {columns}) VALUES (101, {values})")
    missing, awkward = distances(conn, QUERY)[-2:]
    assert awkward == missing
    point = one(conn, "SELECT point FROM cdr._space_source('listings', 'alike')")
    assert one(conn, f"SELECT count(DISTINCT {point}) FROM listings WHERE id >= 100") == 1
    own = one(conn, "SELECT cdr.space_values(l, 'alike') FROM listings l WHERE id = 101")
    assert own[name] is None
    unusable = "SELECT field FROM cdr.space_drift('listings', 'alike') WHERE unusable_rows = 1"
    assert column(conn, unusable) == [name]


@pytest.mark.parametrize(
    ("column_type", "stored", "other", "spellings"),
    [
        ("smallint[]", "{1,2,2,NULL}", "{3}", [[2, 1], ["1", 2.0]]),
        ("bigint[]", "[5:5]={7}", "{8}", [[7], 7]),
        ("varchar(3)[]", '{"é\'",b}', "{B}", [["b", "é'", "b"]]),
        ('text[] COLLATE "POSIX"', "{a}", "{A}", [["a"], "a"]),
        ("jsonb", '["a", 1.0, null, "a"]', '["b"]', [["a", 1]]),
    ],
)
def test_the_types_of_tags(conn, column_type, stored, other, spellings):
    conn.execute(f"CREATE TABLE t (id serial PRIMARY KEY, x {column_type})")
    conn.cursor().executemany("INSERT INTO t (x) VALUES (%s)", [[stored], [other]] * 5)
    create_space(conn, {"x": {"kind": "tags", "scale": 2**0.5}}, "t")
    conn.execute("SELECT cdr.create_index('t', 'alike')")
    own = one(conn, "SELECT cdr.space_values(t, 'alike') FROM t WHERE id = 1")
    for spelling in [*spellings, own["x"]]:
        assert distances(conn, {"x": spelling}, table="t") == pytest.approx([0, 1] * 5)


@pytest.mark.parametrize("column_type", ["text[]", "jsonb"])
def test_tags_of_any_number_and_length(conn, column_type):
    many = [f"tag {n}" for n in range(3000)]
    sets = [many * 2, many[:40], ["", "tag 1"], ["x" * 3000, "tag 2", None], ["y"]]
    conn.execute(f"CREATE TABLE t (id serial PRIMARY KEY, x {column_type})")
    spelled = [[as_json(tags) if column_type == "jsonb" else tags] for tags in sets]
    conn.cursor().executemany("INSERT INTO t (x) VALUES (%s)", spelled)
    create_space(conn, {"x": {"kind": "tags", "scale": 1}}, "t")
    query = {"", "x" * 3000, *many[:2000]}
    own = [set(tags) - {None} for tags in sets]
    cosines = np.array([len(tags & query) / np.sqrt(len(tags) * len(query)) for tags in own])
    assert distances(conn, {"x": [*query]}, table="t") ** 2 == pytest.approx(2 - 2 * cosines)
    with pytest.raises(psycopg.errors.InvalidParameterValue, match="10001 different tags"):
        distances(conn, {"x": [*range(10_001)]}, table="t")


@pytest.mark.parametrize("shares", [None, {"visits": 1}], ids=["all fields", "one field"])
def test_a_row_without_values_has_no_hits_in_a_self_join(conn, shares):
    conn.execute("INSERT INTO listings (id) VALUES (100)")
    statement = (
        "SELECT l.id FROM listings l, cdr.search('listings', 'alike',"
        " cdr.space_values(l, 'alike'), max_results => 1, shares => %s) ORDER BY 1"
    )
    expected = [key for key, row in enumerate(ROWS) if not shares or row["visits"] is not None]
    assert column(conn, statement, as_json(shares)) == expected
    assert set(distances(conn, {"visits": None})) == {None}


def test_json_that_is_no_flat_list_is_missing(conn):
    conn.execute(
        """CREATE TABLE t AS SELECT x::jsonb FROM unnest(
            ARRAY['["a"]', '"a"', '{"a": 1}', '[["a"]]', '[]', 'null']) AS x"""
    )
    create_space(conn, {"x": "tags"}, "t")
    assert one(conn, "SELECT unusable_rows FROM cdr.space_drift('t', 'alike')") == 5


def test_bounds_on_a_time(conn):
    conn.execute(
        "CREATE TABLE t AS SELECT id, date '2024-01-01' + id x FROM generate_series(0, 9) id"
    )
    create_space(conn, {"x": {"kind": "time", "scale": 1, "cap": 3}}, "t")
    query = {"x": {"at_least": "2024-01-06", "at_most": None}}
    assert distances(conn, query, table="t").tolist() == [3, 3, 3, 2, 1, 0, 0, 0, 0, 0]


def test_places_and_tags_drift(conn):
    conn.execute("UPDATE listings SET lon = lon + 40, features = ARRAY['new', id % 5 || '']")
    drifted = "SELECT field FROM cdr.space_drift('listings', 'alike') WHERE needs_refit"
    assert column(conn, drifted) == ["place", "features"]
    shift = "SELECT shift FROM cdr.space_drift('listings', 'alike') WHERE field = 'features'"
    assert 0.7 < one(conn, shift) < 1


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ({"place": [120.5, 30]}, "latitude 120.5.*swapped"),
        ({"place": [1]}, r"\[latitude, longitude\]"),
        ({"place": [1, 2, 3]}, r"\[latitude, longitude\]"),
        ({"place": [1, 999]}, r"\[latitude, longitude\]"),
        ({"place": "Lyon"}, r"\[latitude, longitude\]"),
        ({"place": {"at_most": 3}}, r"\[latitude, longitude\]"),
        ({"features": []}, "a list of one or more"),
        ({"features": [["a"]]}, "a list of one or more"),
        ({"features": {"at_most": 3}}, "a list of one or more"),
        ({"photo": {"at_most": 3}}, "a list of finite numbers"),
        ({"visits": -1}, "a finite number of 0 or more"),
        ({"price": {"at_most": 0}}, "a finite number above 0"),
        ({"price": {"at_most": "cheap"}}, "a finite number above 0"),
        ({"price": {"below": 3}}, "at_least, at_most or both"),
        ({"price": {}}, "at_least, at_most or both"),
        ({"price": {"at_least": 3, "at_most": 2}}, "at_least 3, which is above its at_most 2"),
    ],
)
def test_a_bad_query_is_refused(conn, query, message):
    with pytest.raises(psycopg.errors.InvalidParameterValue, match=message):
        distances(conn, query)


@pytest.mark.parametrize(
    ("declared", "message"),
    [
        ("geo", 'must name its columns, as in "columns"'),
        ({"kind": "geo", "columns": ["lat"]}, "must name its columns"),
        ({"kind": "geo", "columns": ["lat", "lat"]}, 'names the column "lat" twice'),
        ({"kind": "geo", "column": "lat"}, 'has the option "column"'),
        ({"kind": "geo", "columns": ["lat", "features"]}, r'"features".*has type text\[\]'),
        ({"kind": "geo", "columns": ["lat", "gone"]}, '"gone" of table listings does not exist'),
        ({"kind": "number", "columns": ["lat", "lon"]}, 'has the option "columns"'),
        ({"kind": "tags", "column": "lat"}, "a field of kind tags needs"),
        ({"kind": "count", "column": "visits", "cap": 0}, "a cap must be from 1e-50"),
    ],
)
def test_a_bad_definition_is_refused(conn, declared, message):
    with pytest.raises(psycopg.Error, match=message):
        create_space(conn, {"x": declared}, "listings", "other")
