"""Filters that the planner cannot judge, and what other drivers send."""

import json

import numpy as np
import pytest

from tests.search.support import explain, recall, rows_of, search, table
from tests.support import both_paths, clustered, column, nearest, scans_cost_more

pytestmark = both_paths

COUNT = 4000
ROWS, QUERIES = np.split(clustered(np.random.default_rng(1), COUNT + 6, 128), [COUNT])
# Too few for the build to set them aside.
ROWS[-30:] = ROWS[-31]
KEYS = np.arange(COUNT)
FILTERS = {
    "(metadata ->> 'year')::int >= 2010": KEYS % 25 >= 10,
    "metadata @? '$.year ? (@ < 2009)'": KEYS % 25 < 9,
    """metadata @> '{"odd": 1}'""": KEYS % 2 == 1,
    "id % 3 = 0": KEYS % 3 == 0,
    "id % 8 = 0": KEYS % 8 == 0,
    "id >= 2000": KEYS >= 2000,
}


@pytest.fixture(scope="module")
def conn(shared_db):
    conn = shared_db.connection
    scans_cost_more(conn, 50)
    table(conn, ROWS, more=", metadata jsonb")
    conn.execute(
        "UPDATE t SET metadata = jsonb_build_object('year', 2000 + id % 25, 'odd', id % 2)"
    )
    conn.execute("VACUUM ANALYZE t")
    conn.execute("SELECT cdr.create_index('t', 'embedding', field_graphs => false, m => 8)")
    return conn


@pytest.mark.parametrize("gin", [False, True])
@pytest.mark.parametrize("presorted", [True, False])
def test_a_filter_walks_the_graph_whatever_the_planner_guesses(conn, gin, presorted):
    with conn.transaction(force_rollback=True):
        if gin:
            conn.execute("CREATE INDEX ON t USING gin (metadata)")
        if not presorted and conn.info.server_version >= 120000:
            conn.execute("SET LOCAL enable_presorted_aggregate = off")
        for condition, kept in FILTERS.items():
            explained = [explain(conn, query, filter=condition) for query in QUERIES]
            for found in explained:
                assert found["path"] == "index", (condition, found["reason"])
                assert "t_embedding_cdr_idx" in found["plan"]
                assert "Seq Scan" not in found["plan"]
            hidden = np.where(kept[:, None], ROWS, 1e6)
            found = [recall(search(conn, q, filter=condition), hidden, q) for q in QUERIES]
            assert np.mean(found) >= 0.93, condition


def test_a_few_rows_that_an_index_lists_are_scored_after_at_most_one_walk(conn):
    assert search(conn, QUERIES[0], filter="id < 40") == nearest(ROWS[:40], QUERIES[0])
    found = explain(conn, QUERIES[0], filter="id < 40")
    assert (found["path"], "t_pkey" in found["plan"]) == ("exact", True)
    assert found["plan"].count("using t_embedding_cdr_idx") <= 1


def test_a_few_dozen_exact_matches_are_not_sought_in_the_order_of_keys(conn):
    assert search(conn, ROWS[-1]) == list(range(COUNT - 31, COUNT - 21))
    assert "by key" not in explain(conn, ROWS[-1])["reason"]
    with conn.transaction(force_rollback=True):
        conn.execute(
            "UPDATE t SET embedding = (SELECT embedding FROM t WHERE id = 0) WHERE id < 300"
        )
        assert search(conn, ROWS[0], candidates=200) == list(range(10))
        assert "by key" in explain(conn, ROWS[0], candidates=200)["reason"]


def test_json_nulls_quoted_numbers_and_json_that_was_encoded_twice(conn):
    expected = search(conn, QUERIES[0], filter="id < 40")
    quoted = "{" + ",".join(f'"{value}"' for value in QUERIES[0].tolist()) + "}"
    call = """SELECT id::int FROM cdr.search('t', 'embedding', %s::text, 'null'::jsonb,
        filter => $$id < ($1 ->> 'most')::int$$, filter_args => %s::jsonb,
        after => 'null', shares => 'null', fields => 'null')"""
    for arguments in (json.dumps({"most": 40}), json.dumps(json.dumps({"most": 40}))):
        assert column(conn, call, quoted, arguments) == expected
    assert column(conn, "SELECT id FROM cdr.search('t', 'embedding', 'null'::jsonb)") == []


def test_pages_of_a_table_whose_key_is_an_array(conn):
    conn.execute("""CREATE TABLE paths (id int[] PRIMARY KEY, embedding vector(1));
        INSERT INTO paths SELECT ARRAY[i, 7], ARRAY[i / 4] FROM generate_series(0, 11) AS i""")
    last = rows_of(conn, [0], name="paths", max_results=2)[-1]
    page = rows_of(conn, [0], name="paths", max_results=3, after=last)
    assert [row["id"] for row in page] == ["{2,7}", "{3,7}", "{4,7}"]
