"""Data and weights on which a plain walk of the graph finds the wrong rows, and says nothing."""

import json
import re

import numpy as np
import psycopg
import pytest
from psycopg.sql import SQL

from benchmarks import families
from tests.search.support import (
    INDEX,
    assert_good,
    embeddings,
    explain,
    recalls,
    rows_of,
    search,
    table,
)
from tests.support import both_paths, clustered, column, fill, nearest, one, scans_cost_more


@pytest.fixture
def conn(db):
    scans_cost_more(db.connection)
    return db.connection


def effort(conn, query, weights=None, **options):
    """The width of the first walk."""
    return int(re.search(r"(\d+) wide", explain(conn, query, weights, **options)["plan"])[1])


def calibration(conn):
    return one(conn, "SELECT obj_description('t_embedding_cdr_idx'::regclass)")


def note(conn, comment):
    conn.execute(SQL("COMMENT ON INDEX t_embedding_cdr_idx IS {}").format(comment))
    conn.execute("SELECT cdr._remember('t')")


def recalibrate(conn, walks):
    """Notes that these walks are enough for these kinds. The rest is as for level weights."""
    heading, measures = calibration(conn).split(": ", 1)
    (level,) = (measure for measure in json.loads(measures) if measure["kind"] == "level")
    easy = level | {"walk_misses": [0.001]}
    kinds = [easy | {"kind": kind, "efforts": [walk]} for kind, walk in walks.items()]
    note(conn, f"{heading}: {json.dumps(kinds)}")


@both_paths
@pytest.mark.parametrize("share", [0.3, 0.9])
@pytest.mark.parametrize("built_on", [1500, 300, 0])
def test_placeholders_hide_no_row_and_can_be_found(conn, rng, share, built_on):
    """They arrive before the build, after it, or into an empty index."""
    rows, queries = embeddings(rng, 1500, 64, centres=75), embeddings(rng, 20, 64, centres=75)
    late = np.arange(built_on % 1500, 1500)
    placeholders = np.sort(rng.choice(late, int(share * len(late)), replace=False))
    rows[placeholders] = 0
    table(conn, rows[:built_on])
    conn.execute(INDEX)
    fill(conn, "t", rows[built_on:], first=built_on)
    conn.execute("ANALYZE t")

    # Placeholders that are in the graph may send any search to the scan, and `doctor` says so.
    walked = 0.9 if built_on == 1500 else 0
    for options in ({}, {"candidates": 100}):
        # A default walk would be wider than the graph of the tenth of the rows that is left.
        least = walked if options or share < 0.9 else 0
        assert_good(recalls(conn, rows, queries, share=least, **options))
        assert search(conn, np.zeros(64), **options) == placeholders[:10].tolist()
    findings = column(conn, "SELECT problem FROM cdr._index_findings('t', 'embedding')")
    if built_on == 1500:
        assert (findings, one(conn, "SELECT repeated_vectors FROM cdr.indexes")) == ([], 1)
    else:
        assert re.search("share one vector|no longer fit", findings[0])


@both_paths
@pytest.mark.parametrize("copies", [12, 50])
def test_near_copies_do_not_fool_the_calibration(conn, rng, copies):
    originals = np.float32(rng.normal(size=(3000 // copies + 30, 24)) @ rng.normal(size=(24, 96)))
    rows = np.repeat(originals[30:], copies, axis=0)
    rows = rng.permutation(rows + np.float32(0.3 * rng.normal(size=rows.shape)))
    table(conn, rows)
    conn.execute(INDEX)
    assert_good(recalls(conn, rows, originals[:30]))
    means = (originals[30:50] + originals[50:70]) / 2
    assert_good(recalls(conn, rows, means))


@both_paths
def test_queries_between_clusters_and_walks_that_end_in_the_wrong_one(conn, rng):
    middles, plane = rng.normal(size=(15, 64)), 0.25 * rng.normal(size=(8, 64))
    points = middles[rng.integers(15, size=5050)] + rng.normal(size=(5050, 8)) @ plane
    rows, usual = np.split(np.float32(points + 0.15 * rng.normal(size=points.shape)), [5000])
    table(conn, rows)
    conn.execute(INDEX)
    between = (rows[:30] + rows[30:60]) / 2
    spliced = np.hstack([rows[:30, :32], rows[30:60, 32:]])
    for queries in (usual, spliced, between):
        assert_good(recalls(conn, rows, queries))
    assert_good(recalls(conn, rows, between, recall=0.99), 0.95)


@both_paths
def test_a_cluster_that_is_seen_from_outside_is_walked_wider(conn, rng):
    """Its rows are nearer than neighbours usually are, but all about equally far."""
    plane = np.linalg.qr(rng.normal(size=(64, 5)))[0].T
    points = rng.normal(size=(3020, 4))
    points[:100] = 1.5 + 0.02 * points[:100]
    rows, usual = np.split(np.float32(points @ plane[:4]), [3000])
    table(conn, rows)
    conn.execute(INDEX)
    outside = rows[0] + np.float32(0.4 * plane[4])
    widths = [explain(conn, query)["candidates_taken"] for query in (outside, *usual)]
    assert widths[0] >= 3 * np.median(widths[1:])
    assert search(conn, outside) == nearest(rows, outside)


@both_paths
@pytest.mark.parametrize("source", ["no index", "originals", "sketches", None])
@pytest.mark.filterwarnings("ignore:overflow encountered in cast")
def test_a_zero_weight_means_ignored(conn, rng, source):
    rows, query = clustered(rng, 600, 64) + 5, clustered(rng, 1, 64)[0] + 5
    table(conn, rows)
    conn.execute("SELECT cdr.create_matrix('m', 64, compression => 2)")
    conn.execute("SELECT cdr.attach('t', 'embedding', 'm')")
    if source != "no index":
        conn.execute("SELECT cdr.create_index('t', 'embedding', source => %s)", [source])
    weights = np.float64(rng.random(64) < 0.8)
    for options in ({}, {"candidates": 200}, {"max_distance": 9.0, "confidence": 0.9}):
        answers = [
            rows_of(conn, np.where(weights > 0, query, filler), weights, **options)
            for filler in (0.0, -1.0, 1e300, np.nan, None)
        ]
        assert all(answer == answers[0] for answer in answers)
    found = search(conn, np.where(weights > 0, query, np.nan), weights, candidates=200)
    assert len(set(found) & set(nearest(rows, query, weights))) >= 9
    taken = explain(conn, query, weights, candidates=200)["path"]
    assert taken == ("scan" if source == "no index" else "index")


@both_paths
def test_two_columns_of_many(conn, rng):
    """No graph or sketch follows such weights, so even a dear scan is the right path."""
    rows = np.float32(rng.random((2100, 64)))
    table(conn, rows)
    conn.execute("SELECT cdr.create_matrix('m', 64); SELECT cdr.attach('t', 'embedding', 'm')")
    weights = np.array([rng.permutation(64) < 2 for _ in range(10)], float)
    assert recalls(conn, rows, rows[:10], weights, path="exact", share=1).min() == 1
    conn.execute("SELECT cdr.create_index('t', 'embedding', source => 'originals')")
    assert recalls(conn, rows, rows[:10], weights, path="exact", share=1).min() == 1
    assert explain(conn, rows[0])["path"] == "index"


@pytest.fixture(scope="module")
def unrelated(shared_db):
    """Three fields that have nothing to do with each other, each in clusters."""
    rng, conn = np.random.default_rng(0), shared_db.connection
    data = np.hstack([embeddings(rng, 4030, 48, centres=100) for _ in range(3)])
    scans_cost_more(conn)
    table(conn, data[:4000])
    conn.execute(
        """SELECT cdr.create_index('t', 'embedding', field_graphs => true,
            fields => '{"a": 48, "b": 48, "c": 48}')"""
    )
    return conn, data[:4000], data[4000:]


@both_paths
@pytest.mark.parametrize("family", families.ALL_FAMILIES)
def test_every_family_keeps_its_recall_on_unrelated_fields(unrelated, rng, family):
    conn, rows, queries = unrelated
    weights = [families.draw(family, 144, rng, [48] * 3) for _ in queries]
    assert_good(recalls(conn, rows, queries, weights))
    if family == "fields":
        assert recalls(conn, rows, queries, weights, recall=0.99).mean() >= 0.95


@both_paths
@pytest.mark.parametrize("count", [2, 5])
def test_the_mean_of_some_rows_is_an_ordinary_query(unrelated, rng, count):
    conn, rows, _ = unrelated
    assert_good(recalls(conn, rows, rows[rng.integers(len(rows), size=(25, count))].mean(axis=1)))


@both_paths
def test_a_lower_recall_takes_less_effort_and_is_still_reached(unrelated, rng):
    conn, rows, queries = unrelated
    weights = [families.draw("wide", 144, rng) for _ in queries]
    efforts = [effort(conn, queries[0], weights[0], recall=asked) for asked in (0.8, 0.9, None)]
    assert efforts[0] <= efforts[1] < efforts[2]
    for asked in (0.8, 0.9):
        assert recalls(conn, rows, queries, weights, recall=asked).mean() >= asked - 0.03


@both_paths
def test_a_dominant_field_walks_its_own_graph(unrelated):
    conn, _, queries = unrelated
    found = explain(conn, queries[0], {"a": 0.5, "c": 0.5})
    assert (found["path"], "walk 2 graphs" in found["plan"]) == ("index", True)
    assert "t_embedding_cdr_f2" in found["plan"]
    alone = explain(conn, queries[0], {"a": 0.1, "c": 0.1})["plan"]
    assert ("t_embedding_cdr_f2" in alone, "t_embedding_cdr_idx" in alone) == (True, False)
    assert "walk 1 graph," in explain(conn, queries[0], candidates=40)["plan"]
    assert explain(conn, queries[0], recall=1)["path"] == "exact"


@both_paths
@pytest.mark.parametrize("related", [True, False])
def test_the_data_decides_on_field_graphs(conn, rng, related):
    parts = [clustered(rng, 5100, 96)] if related else rng.normal(size=(2, 5100, 48))
    table(conn, np.float32(np.hstack(parts)))
    steps = """SELECT cdr.index_statements('t', 'embedding', m => 6, ef_construction => 16,
        fields => '{"a": 48, "b": 48}')"""
    for step in column(conn, steps):
        if "calibrate" not in step:
            conn.execute(step)
    described = conn.execute("SELECT field_graphs, cardinality(members) FROM cdr.indexes")
    assert described.fetchall() == [(False, 1) if related else (True, 3)]


@both_paths
def test_an_outgrown_or_missing_calibration_takes_more_effort(unrelated):
    conn, _, queries = unrelated
    asked = conn, queries[0], {"a": 0.1, "c": 0.1}
    calibrated = effort(*asked)
    with conn.transaction(force_rollback=True):
        note(conn, re.sub(r'"planned_rows":[^,]*', '"planned_rows":1000', calibration(conn)))
        assert effort(*asked) >= 1.9 * calibrated
        note(conn, "cdr_pg calibration: someone's edit")
        assert effort(*asked) >= 1000
        assert explain(conn, queries[0], np.float64(np.arange(144) % 10 == 0))["path"] == "exact"


@both_paths
def test_weights_take_the_effort_of_their_kind_or_else_of_a_harder_one(unrelated):
    conn, _, queries = unrelated
    for kind in ("uneven", "dominant"):
        with conn.transaction(force_rollback=True):
            recalibrate(conn, {"level": 50, kind: 70, "region": 90})
            efforts = [effort(conn, queries[0], {"a": weight}) for weight in (1, 0.01, 0)]
            assert efforts == [50, 70, 90]


def test_another_role_cannot_change_a_calibration(db, conn, rng, new_role):
    role = new_role()
    table(conn, clustered(rng, 2100, 16))
    conn.execute(INDEX)
    before = column(conn, "SELECT to_jsonb(c) FROM cdr.calibrations c")
    conn.execute(f"GRANT CREATE ON SCHEMA public TO {role}; GRANT SELECT ON t TO {role}")
    conn.execute(f"SET ROLE {role}; CREATE TABLE mine ()")
    for attempt in (
        "COMMENT ON INDEX t_embedding_cdr_idx IS NULL",
        "SELECT cdr.calibrate('t', 'embedding')",
        "DELETE FROM cdr._descriptions",
    ):
        with pytest.raises(psycopg.errors.InsufficientPrivilege):
            conn.execute(attempt)
    conn.execute("""INSERT INTO cdr._calibrations
        VALUES ((t_embedding_layout()).key, current_user, 'level', 1, 1, 1, 0,
            '{1}', '{0}', '{0}', '{1}')""")
    assert column(conn, "SELECT to_jsonb(c) FROM cdr.calibrations c") == before != []
    conn.execute("RESET ROLE; COMMENT ON INDEX t_embedding_cdr_idx IS NULL")
    assert column(conn, "SELECT to_jsonb(c) FROM cdr.calibrations c") == []
