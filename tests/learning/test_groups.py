"""Liked rows in distant groups, and the merging of their searches."""

import json

import numpy as np
import psycopg
import pytest

from tests.learning.formula import learn, recommend
from tests.support import distances, fill

# Rows 0 to 99 are in the first blob, and so on. The second lies between the first and the third.
CENTRES = np.array([[-20, 0, 0, 0], [0, 0, 0, 0], [20, 0, 0, 0], [0, 35, 0, 0]])
ROWS = np.float32(np.repeat(CENTRES, 100, axis=0) + np.random.default_rng(0).normal(size=(400, 4)))
LIKED = [1, 2, 3, 201, 202, 203]


@pytest.fixture(scope="module")
def conn(shared_db):
    conn = shared_db.connection
    conn.execute("CREATE TABLE items (id int PRIMARY KEY, embedding vector(4), metadata jsonb)")
    fill(conn, "items", ROWS)
    conn.execute("UPDATE items SET metadata = jsonb_build_object('shop', nullif(id % 40, 0))")
    conn.execute("UPDATE items SET metadata = metadata || jsonb_build_object('sold', metadata)")
    conn.execute("INSERT INTO items (id) VALUES (-1)")
    return conn


def ids(hits):
    return [int(hit["id"]) for hit in hits]


def least_distances(conn):
    query, weights, others = learn(conn, LIKED)
    tastes = [(query, weights), *((other["query"], other["weights"]) for other in others)]
    assert len(tastes) == 2
    least = np.min([distances(ROWS, *taste) for taste in tastes], axis=0)
    least[LIKED] = np.inf
    return least


@pytest.mark.parametrize(
    ("liked", "disliked", "counts"),
    [
        ([1, 201], [], [5, 0, 5, 0]),
        ([-1, 1, 201], [], [5, 0, 5, 0]),
        (LIKED, [101, 102, 103], [5, 0, 5, 0]),
        ([1, 201, 202, 203, 204], [], [2, 0, 8, 0]),
        ([1, 2, 201, 202, 301, 302], [], [3.3, 0, 3.3, 3.3]),
    ],
)
def test_results_come_from_the_groups_in_proportion(conn, liked, disliked, counts):
    found = np.bincount(np.array(ids(recommend(conn, liked, disliked))) // 100, minlength=4)
    assert found[1] == 0
    np.testing.assert_allclose(found, counts, atol=1)


def test_the_first_taste_is_the_querys_or_else_the_largest_groups(conn):
    assert learn(conn, [1, 201, 202])[0][0] > 15
    assert learn(conn, [1, 201, 202], query=[-19, 0, 0, 0])[0][0] < -15


def test_neighbours_are_one_group(conn):
    assert learn(conn, np.argsort(distances(ROWS, ROWS[0]))[:2].tolist())[2] == []


def test_pages_follow_the_least_distance(conn):
    least, hits = least_distances(conn), []
    for _ in range(5):
        after = json.dumps(hits[-1] if hits else None)
        hits += recommend(conn, LIKED, None, ", max_results => 50, after => %s", after)
    assert ids(hits) == np.argsort(least)[:250].tolist()
    np.testing.assert_allclose([hit["distance"] for hit in hits], np.sort(least)[:250], rtol=1e-4)
    with pytest.raises(psycopg.errors.InvalidParameterValue, match="after must be a row"):
        recommend(conn, LIKED, None, ", after => '{}'")


@pytest.mark.parametrize("name", ["shop", "sold.shop"])
def test_each_group_of_results_comes_once(conn, name):
    best, hits = {}, []
    for row in np.argsort(least_distances(conn)).tolist():
        best.setdefault(row % 40 or -row - 1, row)
    for _ in range(3):
        after = json.dumps(hits[-1] if hits else None)
        hits += recommend(conn, LIKED, None, ", group_by => %s, after => %s", name, after)
    assert ids(hits) == list(best.values())[:30]
    assert list(hits[0]["data"]) == ["id"]


def test_filters_and_a_radius_apply_to_every_search(conn):
    least = least_distances(conn)
    radius = float(np.sort(least)[60:62].mean())
    options = (
        ", max_results => NULL, max_distance => %s, include => '{metadata}',"
        " filter => 'id %% ($1 ->> 0)::int = 0 OR id = 1', filter_args => '[2]'"
    )
    hits = recommend(conn, LIKED, None, options, radius)
    assert ids(hits) == [row for row in np.argsort(least)[:61] if row % 2 == 0]
    assert "metadata" in hits[0]["data"]
