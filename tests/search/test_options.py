"""The argument `options`: its mistakes, and the keys `key` and `also`."""

import numpy as np
import psycopg
import pytest

from tests.search.support import INDEX, explain, rows_of, search, table
from tests.support import both_paths, clustered, column, nearest, text

ROWS, (QUERY,) = np.split(clustered(np.random.default_rng(1), 301, 32), [300])


@pytest.fixture(scope="module")
def viewed(shared_db):
    conn = shared_db.connection
    table(conn, ROWS)
    conn.execute("""CREATE VIEW v AS
        SELECT id, id / 10 AS "Tens", id % 10 AS ones, embedding FROM t WHERE id < 200""")
    return conn


@pytest.mark.parametrize(
    ("options", "others", "message"),
    [
        ("[1]", {}, "must be a JSON object"),
        ('"cosine"', {}, "must be a JSON object"),
        ({"metrics": "l1"}, {}, 'no option "metrics"; the options are'),
        ({"metrics": None}, {}, 'no option "metrics"'),
        ({"metric": "L1"}, {}, 'l2, l1, cosine or ip, not "L1"'),
        ({"metric": 1}, {}, "metric must be a JSON string, not 1"),
        ({"metric": "l1"}, {"parts": True}, "need the metric l2"),
        ({"metric": "l1"}, {"max_distance": -1}, "must be 0 or more"),
        ({"per_group": 2}, {}, "per_group needs group_by"),
        ({"per_group": 0}, {"group_by": "id"}, "per_group must be a whole number"),
        ({"per_group": 1.5}, {"group_by": "id"}, "per_group must be a whole number"),
        ({"per_group": "2"}, {"group_by": "id"}, "must be a JSON number"),
        ({"diversity": 1.5}, {}, "from 0 to 1, not 1.5"),
        ({"diversity": -0.1}, {}, "from 0 to 1"),
        ({"diversity": 0.5}, {"max_results": None, "max_distance": 1}, "needs a limit"),
        ({"diversity": 0.5}, {"after": {"distance": 1, "data": {"id": 1}}}, "takes no after"),
        ({"diversity": 0.5, "shortlist": 9}, {}, "shortlist must be a whole number from 10"),
        ({"shortlist": 20}, {}, "shortlist needs diversity"),
        ({"key": "nothing"}, {}, 'no column "nothing" to serve as its key'),
        ({"key": "embedding"}, {}, "has a key of its own: id"),
        ({"key": []}, {}, "key must name"),
        ({"key": [None]}, {}, "key must name"),
        ({"also": 5}, {}, "must be a JSON object"),
        ({"also": {"key": 5}}, {}, "also must give a row's id"),
    ],
)
def test_mistakes_are_named(viewed, options, others, message):
    with pytest.raises(psycopg.Error, match=message):
        search(viewed, QUERY, options=options, **others)


@pytest.mark.parametrize(
    "options",
    [None, "null", {}, {"metric": None}, {"metric": "l2", "diversity": 0.0}, {"key": "id"}, '"{}"'],
)
def test_defaults_change_nothing(viewed, options):
    assert search(viewed, QUERY, options=options) == nearest(ROWS, QUERY)


def test_a_view_is_searched_by_the_key_that_it_is_given(viewed):
    order = nearest(ROWS[:200], QUERY, limit=20)
    with pytest.raises(psycopg.Error, match="key"):
        search(viewed, QUERY, name="v")
    assert search(viewed, QUERY, name="v", options={"key": "id"}) == order[:10]
    pair = {"name": "v", "options": {"key": ["Tens", "ones"]}}
    page = rows_of(viewed, QUERY, **pair)
    page += rows_of(viewed, QUERY, after=page[-1], **pair)
    assert [row["id"] for row in page] == [f"({key // 10},{key % 10})" for key in order]


@pytest.mark.parametrize("options", [{"diversity": 0.6}, {"per_group": 2}, {"metric": "ip"}])
def test_other_options_work_on_a_view(viewed, options):
    on_view = search(viewed, QUERY, name="v", group_by="id", options=options | {"key": "id"})
    assert on_view == search(viewed, QUERY, filter="id < 200", group_by="id", options=options)


@both_paths
def test_also_scores_a_row_that_the_walk_misses(conn, rng):
    rows = np.float32(rng.normal(size=(500, 32)))
    table(conn, rows)
    conn.execute(INDEX.replace(")", ", m => 2, ef_construction => 4)"))
    lost = next(key for key in range(500) if key not in search(conn, rows[key], candidates=10))
    options = {"candidates": 10, "options": {"also": {"id": lost}}}
    assert explain(conn, rows[lost], **options)["path"] == "index"
    found = search(conn, rows[lost], **options)
    assert (found[0], len(set(found))) == (lost, 10)
    # It must still qualify, and be near.
    assert lost not in search(conn, rows[lost], filter=f"id <> {lost}", **options)
    assert lost not in search(conn, -rows[lost], **options)


@both_paths
def test_views_on_the_signatures_of_release_3_pass_every_argument_on(conn):
    """An upgrade renames the released functions to these, and users' views follow them."""
    table(conn, ROWS)
    arguments = f"""'t', 'embedding', '{text(QUERY)}', max_results => 4, filter => 'id % 2 = 0',
        candidates => 60, shares => '{{"a": 1}}', group_by => 'id', parts => true,
        fields => '{{"a": 8, "b": 24}}'"""
    conn.execute(f"""CREATE VIEW hits AS SELECT * FROM cdr._search_v3({arguments});
        CREATE VIEW taken AS SELECT path, candidates_taken FROM cdr._explain_v3({arguments});
        SELECT cdr._create_index_v3('t', 'embedding', compact => false, m => 12)""")
    expected = [2 * key for key in nearest(ROWS[::2], QUERY, np.arange(32) < 8, 4)]
    assert column(conn, "SELECT id::int FROM hits WHERE data ? 'cdr_parts'") == expected
    assert conn.execute("TABLE taken").fetchall() == [("index", 60)]
    assert column(conn, "SELECT m FROM cdr.indexes") == [12]
