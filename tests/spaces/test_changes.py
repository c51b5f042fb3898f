"""A space's fields under ALTER, renamed labels, column privileges and unusual settings."""

import numpy as np
import psycopg
import pytest

from tests.spaces.homes import as_json, create_space, sql_distances
from tests.spaces.listings import capped, create_listings, make_rows, search
from tests.spaces.test_catalog import become, refused
from tests.support import column, one

ROWS = make_rows(np.random.default_rng(3), 200)
QUERY = make_rows(np.random.default_rng(4), 1, missing=0)[0]
BY_INDEX = "candidates => 60"


@pytest.fixture(scope="module")
def listings(shared_db):
    create_listings(shared_db.connection, ROWS)
    shared_db.connection.execute("SELECT cdr.create_index('listings', 'alike')")
    return shared_db.connection


@pytest.fixture
def conn(listings):
    with listings.transaction(force_rollback=True):
        yield listings


def explain(conn, query, table="listings"):
    statement = f"SELECT path, reason FROM cdr.explain(%s, 'alike', %s::jsonb, {BY_INDEX})"
    return conn.execute(statement, (table, as_json(query))).fetchone()


def create_indexed(conn, column_type, kind, value):
    conn.execute(
        f"CREATE TABLE t (id integer PRIMARY KEY, x {column_type});"
        f" INSERT INTO t SELECT id, {value} FROM generate_series(1, 20) id"
    )
    create_space(conn, {"x": kind}, "t")
    conn.execute("SELECT cdr.create_index('t', 'alike')")


@pytest.mark.parametrize("emptied", [False, True])
@pytest.mark.parametrize(
    ("column_type", "kind", "value"),
    [
        ("integer", "number", "id"),
        ("amount", "number", "id"),
        ("real", "log", "id"),
        ("bigint", "count", "id"),
        ("date", "time", "date '2024-01-01' + id"),
        ("vector(2)", "l2", "ARRAY[id, 1]"),
        ("integer[]", "tags", "ARRAY[id]"),
    ],
)
def test_an_indexed_column_cannot_get_a_type_that_does_not_suit(
    conn, column_type, kind, value, emptied
):
    conn.execute("CREATE DOMAIN amount AS float8")
    create_indexed(conn, column_type, kind, value)
    if emptied:
        conn.execute("TRUNCATE t")
    refused(conn, "call cdr.drop_space, change the column", "ALTER TABLE t ALTER x TYPE text")


def test_a_type_that_suits_takes_all_its_values(conn):
    create_indexed(conn, "integer", "number", "id")
    conn.execute("ALTER TABLE t ALTER x TYPE numeric; INSERT INTO t VALUES (21, 1e400), (22, 7.1)")
    assert [hit["id"] for hit in search(conn, {"x": 7.2}, None, BY_INDEX, "t")][:2] == ["22", "7"]
    path, reason = explain(conn, {"x": 7.2}, "t")
    assert path == "exact"
    assert "refit_space" in reason


@pytest.mark.parametrize(
    ("renames", "label"),
    [
        ([("castel", "castle")], "castle"),
        ([("boat", "ship"), ("castel", "boat")], "boat"),
    ],
)
def test_rows_of_a_label_that_came_after_the_fit_are_found_under_its_new_name(
    db, rng, renames, label
):
    conn = db.connection
    create_listings(conn, make_rows(rng, 600, missing=0))
    conn.execute(
        "CREATE TYPE kind AS ENUM ('flat', 'house', 'boat'); ALTER TABLE listings ADD kind kind;"
        " UPDATE listings SET kind = (enum_range(NULL::kind))[1 + id % 3]"
    )
    create_space(conn, {"photo": "cosine", "kind": "category"}, "listings", "kinds")
    conn.execute("SELECT cdr.create_index('listings', 'kinds')")
    conn.execute("ALTER TYPE kind ADD VALUE 'castel'")
    conn.execute("UPDATE listings SET kind = 'castel' WHERE id % 30 = 7")
    for old, new in renames:
        conn.execute(f"ALTER TYPE kind RENAME VALUE '{old}' TO '{new}'")
    query = {"photo": QUERY["photo"], "kind": label}
    found, exact = (
        search(conn, query, {"kind": 3}, more, name="kinds") for more in (BY_INDEX, "exact => true")
    )
    assert found == exact
    assert {int(hit["id"]) % 30 for hit in found} == {7}


def test_a_search_needs_only_the_columns_that_it_names(conn):
    query = {name: QUERY[name] for name in ("place", "features")}
    expected = search(conn, query, None, "exact => true")
    source = "SELECT to_jsonb(s) - 'point' FROM cdr._space_source('listings', 'alike') s"
    outline = one(conn, source)
    become(conn, "space_narrow", "SELECT (id, lat, lon, features) ON listings")
    assert search(conn, query, None, BY_INDEX) == expected
    assert search(conn, query | {"price": 3}, {"price": 0}, BY_INDEX) == expected
    own_query = (
        "SELECT min(cdr.space_distance(l, q)) FROM (SELECT lat, lon, features FROM listings) l,"
        " cdr.space_query('listings', 'alike', %s) q"
    )
    assert one(conn, own_query, as_json(query)) == expected[0]["distance"]
    with pytest.raises(psycopg.errors.InsufficientPrivilege, match='field "price"'):  # noqa: SIM117
        with conn.transaction():
            one(conn, "SELECT cdr.space_query('listings', 'alike', '{\"price\": 3}')")

    become(conn, "space_half", "SELECT (id, lat) ON listings")
    assert one(conn, source) == outline
    assert set(column(conn, "SELECT variance FROM cdr._space_fits, unnest(fits)")) == {None}
    refused(
        conn, "lat and lon", """SELECT cdr.space_query('listings', 'alike', '{"place": [1, 2]}')"""
    )


def test_no_tag_is_stored_outside_its_column(conn):
    for catalog in ("pg_proc", "pg_index", "pg_description", "cdr._space_fits_stored"):
        assert one(conn, f"SELECT count(*) FROM {catalog} c WHERE c::text ~ 'tag [0-9]'") == 0
    keys = column(conn, "SELECT unnest(label_keys) FROM cdr._space_fits, unnest(fits)")
    assert keys
    assert not one(conn, "SELECT bool_or(prosrc ~ %s) FROM pg_proc", "|".join(map(str, keys)))


@pytest.mark.parametrize(
    "setting", ["standard_conforming_strings = off", "quote_all_identifiers = on"]
)
def test_settings_that_change_how_sql_is_spelled(db, setting):
    conn = db.connection
    conn.execute(f"SET {setting}")
    awkward = 'it\'s \\ a "tag"'
    rows = [row | {"features": [awkward]} for row in ROWS[:3]] + ROWS[3:]
    create_listings(conn, rows, capped("area"))
    create_space(conn, {awkward: {"kind": "count", "column": "visits"}}, "listings", awkward)
    conn.execute("SELECT cdr.create_index('listings', 'alike')")
    query = QUERY | {"features": [awkward], "price": {"at_most": 300_000}}
    found = search(conn, query, {"features": 9}, "candidates => 100")
    assert explain(conn, query)[0] == "index"
    assert len(search(conn, {awkward: 3}, None, "parts => true", name=awkward)) == 10

    conn.execute("RESET ALL")
    assert one(conn, "SELECT bool_and(fitted) FROM cdr.spaces")
    expected = np.sort(sql_distances(conn, query, {"features": 9}, table="listings"))[:10]
    np.testing.assert_allclose([hit["distance"] for hit in found], expected)
    assert {hit["id"] for hit in found[:3]} == {"0", "1", "2"}
