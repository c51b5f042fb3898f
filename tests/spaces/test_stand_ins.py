"""The index, under places, tags, caps and bounds."""

import numpy as np
import pytest

from tests.spaces.homes import as_json, create_space
from tests.spaces.listings import capped, chord, create_listings, make_rows, options, search
from tests.support import one

ROWS = make_rows(np.random.default_rng(6), 1200, missing=0.03, tags=80)
QUERIES = make_rows(np.random.default_rng(7), 8, missing=0, tags=80)
BY_INDEX = "candidates => 60"


@pytest.fixture(scope="module")
def conn(shared_db):
    create_listings(shared_db.connection, ROWS, capped("place", "area"))
    shared_db.connection.execute("SELECT cdr.create_index('listings', 'alike')")
    return shared_db.connection


def explain(conn, query, more=BY_INDEX, table="listings"):
    statement = f"SELECT path, reason FROM cdr.explain(%s, 'alike', %s::jsonb, {more})"
    return conn.execute(statement, (table, as_json(query))).fetchone()


@pytest.mark.parametrize(
    "changed",
    [
        lambda row: {"place": None, "area": None},
        lambda row: {},
        lambda row: {"place": None, "price": {"at_most": row["price"]}},
        lambda row: {"place": None, "area": None, "visits": {"at_least": 150}},
        lambda row: {"place": None, "area": {"at_least": 60, "at_most": 70}},
    ],
    ids=["plain", "caps", "a bound", "a bound in the tail", "capped bounds"],
)
def test_recall(conn, changed):
    queries = [row | changed(row) for row in QUERIES]
    assert explain(conn, queries[0])[0] == "index"
    found = []
    for query in queries:
        tenth = search(conn, query, None, "exact => true")[-1]["distance"]
        found += [hit["distance"] <= tenth for hit in search(conn, query, None, BY_INDEX)]
    assert np.mean(found) > 0.9


def test_the_rows_of_a_tag_that_came_after_the_fit_are_found(conn):
    with conn.transaction(force_rollback=True):
        conn.execute("UPDATE listings SET features = '{pool}' WHERE id % 100 = 7")
        query = {"photo": QUERIES[0]["photo"], "features": ["pool"]}
        assert {int(hit["id"]) % 100 for hit in search(conn, query, {"features": 9}, BY_INDEX)} == {
            7
        }
        assert explain(conn, query)[0] == "index"


def test_bounds_alone_give_the_first_rows_that_meet_them(conn):
    allowed = [key for key, row in enumerate(ROWS) if (row["price"] or np.inf) <= 200_000]
    hits = search(conn, {"price": {"at_most": 200_000}}, None, BY_INDEX)
    assert [(int(hit["id"]), hit["distance"]) for hit in hits] == [(key, 0) for key in allowed[:10]]


def test_the_box_finds_the_nearest_places_all_over_the_globe(conn, rng):
    places = np.c_[np.degrees(np.arcsin(rng.uniform(-1, 1, 8000))), rng.uniform(-180, 180, 8000)]
    conn.execute("CREATE TABLE t (id integer PRIMARY KEY, lat float8, lon float8)")
    with conn.cursor().copy("COPY t FROM STDIN") as copy:
        for key, place in enumerate(places.tolist()):
            copy.write_row((key, *place))
    create_space(conn, {"place": options("place")}, "t")
    conn.execute("ANALYZE t")
    one(conn, "SELECT cdr.create_index('t', 'alike')")
    for asked in ([90, 0], [-89.5, 77], [0, 180], [20, -179.9], [45.76, 4.84]):
        assert "box" in explain(conn, {"place": asked}, "exact => false", "t")[1]
        nearest = np.argsort([chord(asked, place) for place in places])[:10]
        assert [int(hit["id"]) for hit in search(conn, {"place": asked}, table="t")] == list(
            nearest
        )


def test_a_space_with_tags_and_a_place_is_calibrated(db):
    create_listings(db.connection, make_rows(np.random.default_rng(8), 2200))
    db.connection.execute("SELECT cdr.create_index('listings', 'alike')")
    assert one(db.connection, "SELECT sum(trials) FROM cdr.calibrations") > 60
