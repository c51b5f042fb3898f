"""Search on one table with an index on its sketches: plans, recall, filters and large results."""

import numpy as np
import psycopg
import pytest

from benchmarks import families
from tests.search.support import assert_good, recalls
from tests.support import (
    both_paths,
    clustered,
    column,
    distances,
    ids,
    nearest,
    one,
    scans_cost_more,
)

pytestmark = both_paths

COUNT, DIMS = 5000, 64
ROWS = clustered(np.random.default_rng(1), COUNT, DIMS)
QUERIES = clustered(np.random.default_rng(2), 30, DIMS)
QUERY, W = QUERIES[1], np.linspace(0.2, 1, DIMS)


@pytest.fixture(scope="module")
def items(shared_db, path):
    """Without cdr_native, its index has the layout of format 1."""
    scans_cost_more(shared_db.connection, 30)
    items = shared_db.create_collection("t", DIMS, 2)
    metadata = ({f"mod{n}": key % n for n in (2, 10, 100, 1000, 10_000)} for key in range(COUNT))
    items.upsert(range(COUNT), ROWS, metadata)
    shared_db.connection.execute("ANALYZE t")
    source = "sketches" if path == "native" else None
    shared_db.connection.execute(
        "SELECT cdr.create_index('t', 'embedding', source => %s)", [source]
    )
    return items


@pytest.fixture
def conn(shared_db, items):
    return shared_db.connection


@pytest.mark.parametrize("family", families.FAMILIES)
def test_one_index_serves_every_family(conn, items, rng, family):
    weights = [families.draw(family, DIMS, rng) for _ in QUERIES]
    found = items.explain(QUERY, weights[0], candidates=200)
    assert found.path == "index"
    assert "Index Scan using t_embedding_cdr_idx" in found.plan
    # Sketches blur a mask's six coordinates with the others, so many such walks end in the scan.
    assert_good(recalls(conn, ROWS, QUERIES, weights, share=0.3 if family == "mask" else 0.9))


def test_uneven_weights_and_longer_lists_take_more_candidates(items, rng):
    level = items.explain(QUERY).candidates
    assert items.explain(QUERY, families.draw("mask", DIMS, rng)).candidates > level
    assert items.explain(QUERY, limit=30).candidates > level
    assert items.explain(QUERY, candidates=77).candidates == 77


def test_candidates_that_would_cover_much_of_the_table_give_way_to_an_exact_scan(items):
    found = items.explain(QUERY, W, 5000)
    assert (found.path, "quicker to scan" in found.reason) == ("exact", True)
    assert items.explain(QUERY, W, 2000, candidates=4000).path == "index"


def test_an_exact_scan(items):
    hits = items.search(QUERY, W, exact=True)
    assert ids(hits) == nearest(ROWS, QUERY, W)
    np.testing.assert_allclose(
        [h.distance for h in hits], distances(ROWS[ids(hits)], QUERY, W), 1e-5
    )
    assert items.explain(QUERY, W, exact=True).path == "exact"


@pytest.mark.parametrize("modulus", [2, 10, 100, 1000, 10_000])
def test_a_filter_returns_the_limit_whenever_that_many_match(items, modulus):
    matching = np.arange(1, COUNT, modulus)
    for options in ({"filter": {f"mod{modulus}": 1}}, {"where": f"id % {modulus} = 1"}):
        hits = items.search(QUERY, W, **options)
        truth = matching[nearest(ROWS[matching], QUERY, W)]
        assert len(hits) == len(truth)
        if modulus != 100:
            assert items.explain(QUERY, W, **options).path == (
                "index" if modulus < 100 else "exact"
            )
        assert set(ids(hits)) <= set(matching)
        assert len(set(ids(hits)) & set(truth)) >= 0.9 * len(truth)


def test_the_filter_decides_the_path(items):
    assert items.explain(QUERY, filter={"mod2": 1}).path == "index"
    assert "quicker to scan" in items.explain(QUERY, where="id < 5").reason


def test_a_filter_that_the_planner_misjudges(items):
    # The planner takes this for nearly every row.
    where = "(id % 4000 = 1)::int <> 0"
    assert "the index gave only" in items.explain(QUERY, where=where).reason
    assert sorted(ids(items.search(QUERY, where=where))) == list(range(1, COUNT, 4000))


@pytest.mark.parametrize("limit", [1, 1500, 4000, 6000])
def test_long_lists_are_not_cut_short(items, limit):
    hits = items.search(QUERY, W, limit)
    assert len(hits) == min(limit, COUNT)
    assert len(set(ids(hits)) & set(nearest(ROWS, QUERY, W, limit))) >= 0.95 * len(hits)
    assert [h.distance for h in hits] == sorted(h.distance for h in hits)


@pytest.mark.parametrize("count", [0, 20, 1500, 3000])
def test_a_radius_is_not_cut_short(items, count):
    radius = np.sort(distances(ROWS, QUERY, W))[count] * (1 - 1e-5)
    inside = set(np.flatnonzero(distances(ROWS, QUERY, W) <= radius))
    found = set(ids(items.search(QUERY, W, None, max_distance=radius)))
    assert found <= inside
    assert len(found) >= 0.97 * len(inside)
    assert len(items.search(QUERY, W, max_distance=radius)) == min(10, len(inside))


def test_confidence_trades_rows_checked_for_rows_found(items):
    radius = np.sort(distances(ROWS, QUERY, W))[300]
    inside = set(np.flatnonzero(distances(ROWS, QUERY, W) <= radius * (1 + 1e-6)))
    even, sure = (
        set(ids(items.search(QUERY, W, None, max_distance=radius, confidence=level)))
        for level in (0.5, 0.99)
    )
    assert even < sure <= inside
    assert len(sure) >= 0.98 * len(inside)


def test_search_many_is_search_for_each(items, rng):
    weights = rng.random((4, DIMS))
    expected = [items.search(q, w) for q, w in zip(QUERIES, weights, strict=False)]
    assert items.search_many(QUERIES[:4], weights) == expected
    assert items.search_many(QUERIES[:2], W, 3) == [items.search(q, W, 3) for q in QUERIES[:2]]
    assert items.search_many([]) == []


def test_no_setting_outlives_a_search(conn, items):
    everything = "SELECT array_agg(setting ORDER BY name) FROM pg_settings"
    with conn.transaction(force_rollback=True):
        conn.execute("SET LOCAL hnsw.ef_search = 17")
        before = one(conn, everything)
        assert len(items.search(QUERY, limit=200)) == 200
        assert one(conn, everything) == before


def test_a_filter_sees_the_callers_schema_binds_its_values_and_cannot_write(conn, items):
    call = "SELECT id::int FROM cdr.search('t', 'embedding', %s, filter => %s, filter_args => %s)"
    with conn.transaction(force_rollback=True):
        conn.execute("""CREATE SCHEMA app; SET search_path = app, public;
            CREATE TABLE liked (id int, who text);
            INSERT INTO liked VALUES (5, 'o''x'), (6, 'b')""")
        where = "t.id IN (SELECT id FROM liked WHERE who = $1->>'who') -- a comment"
        assert column(conn, call, QUERY.tolist(), where, '{"who": "o\'x"}') == [5]
        with pytest.raises(psycopg.Error, match="syntax error"):
            conn.execute(call, [QUERY.tolist(), "true); DELETE FROM liked; SELECT (1", None])
