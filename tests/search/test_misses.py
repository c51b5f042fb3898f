"""Data and weights on which a plain walk of the graph finds the wrong rows, and says nothing."""

import json
import re

import numpy as np
import psycopg
import pytest
from psycopg.sql import SQL

from benchmarks import families
from tests.search.support import embeddings, explain, recalls, rows_of, search, table
from tests.support import clustered, column, fill, nearest, one

INDEX = "SELECT cdr.create_index('t', 'embedding')"


def effort(conn, query, weights=None):
    """The width of the last walk. A scan counts as the widest."""
    return explain(conn, query, weights)["candidates_taken"] or np.inf


def calibration(conn):
    return one(conn, "SELECT obj_description('t_embedding_cdr_idx'::regclass)")


def note(conn, comment):
    conn.execute(SQL("COMMENT ON INDEX t_embedding_cdr_idx IS {}").format(comment))
    conn.execute("SELECT cdr._remember('t')")


def recalibrate(conn, walks, **changes):
    """Notes that these walks are enough for these kinds. The rest is as for level weights."""
    heading, measures = calibration(conn).split(": ", 1)
    (level,) = (measure for measure in json.loads(measures) if measure["kind"] == "level")
    easy = level | {"walk_misses": [0.001]} | changes
    kinds = [easy | {"kind": kind, "efforts": [walk]} for kind, walk in walks.items()]
    note(conn, f"{heading}: {json.dumps(kinds)}")


@pytest.mark.parametrize("share", [0.2, 0.9])
@pytest.mark.parametrize("arrival", ["before the build", "after the build", "into an empty index"])
def test_placeholders_hide_no_row_and_can_be_found(conn, rng, share, arrival):
    rows, queries = embeddings(rng, 4000, 64), embeddings(rng, 40, 64)
    built_on = {"before the build": 4000, "after the build": 400, "into an empty index": 0}[arrival]
    late = np.arange(400 if arrival == "after the build" else 0, 4000)
    placeholders = np.sort(rng.choice(late, int(share * len(late)), replace=False))
    rows[placeholders] = 0
    table(conn, rows[:built_on])
    conn.execute(INDEX)
    fill(conn, "t", rows[built_on:], first=built_on)
    conn.execute("ANALYZE t")

    for options in ({}, {"candidates": 100}):
        found = recalls(conn, rows, queries, **options)
        assert (found.mean() >= 0.93, (found < 0.5).sum() <= 1) == (True, True)
        assert search(conn, np.zeros(64), **options) == placeholders[:10].tolist()
    findings = column(conn, "SELECT problem FROM cdr._index_findings('t', 'embedding')")
    if arrival == "before the build":
        assert (findings, one(conn, "SELECT repeated_vectors FROM cdr.indexes")) == ([], 1)
        assert explain(conn, queries[0], candidates=100)["path"] == "index"
    else:
        assert ("share one vector" if built_on else "no longer fit") in findings[0]


@pytest.mark.parametrize("copies", [12, 50])
def test_near_copies_do_not_fool_the_calibration(conn, rng, copies):
    originals = np.float32(rng.normal(size=(6000 // copies + 40, 24)) @ rng.normal(size=(24, 256)))
    rows = np.repeat(originals[40:], copies, axis=0)
    rows = rng.permutation(rows + np.float32(0.3 * rng.normal(size=rows.shape)))
    table(conn, rows)
    conn.execute(INDEX)
    assert recalls(conn, rows, originals[:40]).mean() >= 0.9


def test_queries_between_clusters_and_walks_that_end_in_the_wrong_one(conn, rng):
    middles, plane = rng.normal(size=(30, 64)), 0.25 * rng.normal(size=(8, 64))
    points = middles[rng.integers(30, size=12_200)] + rng.normal(size=(12_200, 8)) @ plane
    rows, usual = np.split(np.float32(points + 0.15 * rng.normal(size=points.shape)), [12_000])
    table(conn, rows)
    conn.execute(INDEX)
    between = (rows[:30] + rows[30:60]) / 2
    spliced = np.hstack([rows[:30, :32], rows[30:60, 32:]])
    for queries, options in (
        (usual, {}),
        (spliced, {}),
        (between, {}),
        (between, {"recall": 0.99}),
    ):
        found = recalls(conn, rows, queries, **options)
        assert (found.mean() >= 0.93, (found < 0.5).sum() <= 1) == (True, True)
    assert [explain(conn, query)["path"] for query in usual[:20]].count("index") >= 10
    assert any("unusually far" in explain(conn, query)["reason"] for query in between)


def test_a_cluster_that_is_seen_from_outside_gets_a_second_look(conn, rng):
    """Its rows are nearer than neighbours usually are, so only their flatness tells."""
    plane = np.linalg.qr(rng.normal(size=(256, 5)))[0].T
    points = rng.normal(size=(12_020, 4))
    points[:100] = 1.5 + 0.02 * points[:100]
    rows, usual = np.split(np.float32(points @ plane[:4]), [12_000])
    table(conn, rows)
    conn.execute(INDEX)
    outside = rows[0] + np.float32(0.2 * plane[4])
    recalibrate(conn, {"level": 64})
    assert 3 * np.median([effort(conn, query) for query in usual]) == 192 <= effort(conn, outside)
    recalibrate(conn, {"level": 64}, flatness=None)
    assert effort(conn, outside) == 64


def test_a_mean_of_rows_with_near_copies_gets_a_second_look(conn, rng):
    """Its tenth distance is its own length, which is within this horizon. But it is short."""
    originals = np.float32(rng.normal(size=(1000, 40)) @ rng.normal(size=(40, 512)))
    originals /= np.linalg.norm(originals, axis=1, keepdims=True)
    rows = np.repeat(originals[20:], 12, axis=0)
    table(conn, rng.permutation(rows + np.float32(0.001 * rng.normal(size=rows.shape))))
    conn.execute(INDEX)
    scale = one(conn, "SELECT ((t_embedding_layout()).graphs[1]).scale")
    recalibrate(conn, {"level": 64}, flatness=None, horizons=[1.1 / scale] * 2)
    usual = np.median([effort(conn, query) for query in originals[:20]])
    means = (originals[20:40] + originals[40:60]) / 2
    assert 3 * usual == 192 <= np.median([effort(conn, mean) for mean in means])


@pytest.mark.parametrize("source", ["no index", "originals", "sketches", None])
@pytest.mark.filterwarnings("ignore:overflow encountered in cast")
def test_a_zero_weight_means_ignored(conn, rng, source):
    rows, query = clustered(rng, 1500, 64) + 5, clustered(rng, 1, 64)[0] + 5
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
    assert len(set(found) & set(nearest(rows, query, weights))) >= 8


def test_two_columns_of_many(conn, rng):
    rows = np.float32(rng.random((4000, 150)))
    table(conn, rows)
    conn.execute("SELECT cdr.create_matrix('m', 150); SELECT cdr.attach('t', 'embedding', 'm')")
    weights = np.array([rng.permutation(150) < 2 for _ in range(10)], float)
    assert recalls(conn, rows, rows[:10], weights).min() == 1
    conn.execute("SELECT cdr.create_index('t', 'embedding', source => 'originals')")
    assert recalls(conn, rows, rows[:10], weights).min() == 1


@pytest.fixture(scope="module")
def unrelated(shared_db):
    """Three fields that have nothing to do with each other, each in clusters."""
    rng = np.random.default_rng(0)
    data = np.hstack([embeddings(rng, 12_040, 160, centres=300) for _ in range(3)])
    table(shared_db.connection, data[:12_000])
    shared_db.connection.execute(
        """SELECT cdr.create_index('t', 'embedding', field_graphs => true,
            fields => '{"a": 160, "b": 160, "c": 160}')"""
    )
    return shared_db.connection, data[:12_000], data[12_000:]


@pytest.mark.parametrize("family", families.ALL_FAMILIES)
def test_every_family_keeps_its_recall_on_unrelated_fields(unrelated, rng, family):
    conn, rows, queries = unrelated
    weights = [families.draw(family, 480, rng, [160] * 3) for _ in queries]
    found = recalls(conn, rows, queries, weights)
    assert (found.mean() >= 0.92, (found < 0.5).sum() <= 1) == (True, True)
    if family == "fields":
        assert recalls(conn, rows, queries, weights, recall=0.99).mean() >= 0.96


@pytest.mark.parametrize("count", [2, 5])
def test_the_mean_of_some_rows_is_an_ordinary_query(unrelated, rng, count):
    conn, rows, _ = unrelated
    found = recalls(conn, rows, rows[rng.integers(len(rows), size=(25, count))].mean(axis=1))
    assert (found.mean() >= 0.93, (found < 0.5).sum() <= 1) == (True, True)


def test_a_dominant_field_walks_its_own_graph(unrelated):
    conn, _, queries = unrelated
    found = explain(conn, queries[0], {"a": 0.1, "c": 0.1})
    assert (found["path"], found["plan"].count("Index Scan")) == ("index", 2)
    assert "t_embedding_cdr_f2" in found["plan"]
    assert explain(conn, queries[0], candidates=40)["plan"].count("Index Scan") == 1
    assert explain(conn, queries[0], recall=1)["path"] == "exact"


@pytest.mark.parametrize("related", [True, False])
def test_the_data_decides_on_field_graphs(conn, rng, related):
    parts = [clustered(rng, 12_000, 480)] if related else rng.normal(size=(2, 12_000, 240))
    table(conn, np.float32(np.hstack(parts)))
    steps = """SELECT cdr.index_statements('t', 'embedding', m => 6, ef_construction => 16,
        fields => '{"a": 240, "b": 240}')"""
    for step in column(conn, steps):
        if "calibrate" not in step:
            conn.execute(step)
    described = conn.execute("SELECT field_graphs, cardinality(members) FROM cdr.indexes")
    assert described.fetchall() == [(False, 1) if related else (True, 3)]


def test_an_outgrown_or_missing_calibration_takes_more_effort(unrelated):
    conn, _, queries = unrelated
    asked = conn, queries[0], {"a": 0.1, "c": 0.1}
    calibrated = effort(*asked)
    with conn.transaction(force_rollback=True):
        note(conn, re.sub(r'"planned_rows":[^,]*', '"planned_rows":3000', calibration(conn)))
        assert effort(*asked) >= 1.9 * calibrated
        note(conn, "cdr_pg calibration: someone's edit")
        assert effort(*asked) >= 1000
        assert explain(conn, queries[0], np.float64(np.arange(480) % 10 == 0))["path"] == "exact"


def test_ignoring_a_field_takes_the_effort_of_a_region(unrelated):
    conn, _, queries = unrelated
    with conn.transaction(force_rollback=True):
        recalibrate(conn, {"uneven": 50, "region": 70}, horizons=None, flatness=None)
        assert [effort(conn, queries[0], {"a": weight}) for weight in (0.01, 0)] == [50, 70]


def test_another_role_cannot_change_a_calibration(db, conn, rng, new_role):
    role = new_role()
    table(conn, clustered(rng, 2500, 48))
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
