"""Learning with places, tags, counts, caps and bounds."""

import json

import numpy as np
import pytest

from tests.learning import formula
from tests.spaces.homes import create_space
from tests.support import column

SHOPS = ("shops", "alike")
FIELDS = {
    "place": {"kind": "geo", "columns": ["lat", "lon"]},
    "goods": "tags",
    "visits": "count",
    "price": "log",
    "area": {"kind": "number", "cap": 10},
}


@pytest.fixture(scope="module")
def conn(shared_db):
    """Every fourth shop lies beside the date line, sells tea and has no visits."""
    conn = shared_db.connection
    conn.execute("""
        CREATE TABLE shops (
            id int PRIMARY KEY, lat float8, lon float8, goods text[], visits int,
            price numeric, area real);
        INSERT INTO shops
        SELECT i, 5 * sin(i),
            CASE WHEN i % 4 = 0 THEN sign(cos(3 * i)) * 179 ELSE 90 * cos(i) END,
            ARRAY[CASE WHEN i % 4 = 0 THEN 'tea' ELSE 'jam' END, 'good ' || i % 23],
            i % 4 * (i % 50), 10 + i * 37 % 90, i * 53 % 100
        FROM generate_series(0, 199) AS i""")
    create_space(conn, FIELDS, "shops")
    return conn


def test_what_the_liked_rows_share_becomes_the_query(conn):
    liked, disliked = list(range(0, 40, 4)), list(range(1, 40, 4))
    query, weights, _ = formula.learn(conn, liked, disliked, on=SHOPS)
    assert (query["goods"], query["visits"]) == (["tea"], 0)
    assert abs(query["place"][0]) < 5
    assert abs(query["place"][1]) > 179
    assert min(weights["place"], weights["visits"]) > 3 * max(weights["price"], weights["area"])
    assert all(hit["data"]["id"] % 4 == 0 for hit in formula.recommend(conn, liked, on=SHOPS))


@pytest.mark.parametrize("price", [40, {"at_most": 40}, {"at_least": 30, "at_most": 60}])
def test_the_weights_follow_the_terms_that_a_search_has(conn, price):
    """With fewer than three likes the query stays, so the search's own terms can be read."""
    given = {"place": [1, 20], "goods": ["jam", "oil"], "visits": 7, "price": price, "area": 50}
    query, weights, _ = formula.learn(conn, [5], [2, 8, 11, 20], given, on=SHOPS)
    assert query == given
    statement = (
        "SELECT cdr.space_parts(shops, target) FROM shops, cdr.space_query(%s, %s, %s) AS target"
        " WHERE id IN (5, 2, 8, 11, 20) ORDER BY id <> 5"
    )
    parts = column(conn, statement, *SHOPS, json.dumps(given))
    terms = np.array([[row[name] for name in FIELDS] for row in parts])
    expected = formula.weights(terms[0], terms[1:].sum(axis=0), 2, 4)
    np.testing.assert_allclose([weights[name] for name in FIELDS], expected, rtol=1e-4)


def test_a_bound_stays_whatever_is_liked(conn):
    dear = column(conn, "SELECT id FROM shops WHERE price > 90")
    query = formula.learn(conn, dear, [0], {"price": {"at_most": 20}}, on=SHOPS)[0]
    assert query["price"] == {"at_most": 20}
