from functools import partial

import numpy as np
import pytest

import cdr_pg
from benchmarks import families
from tests.support import clustered, column, ids, mean_recall, nearest


def loaded(db, name, rows, compression=4):
    items = db.create_collection(name, rows.shape[1], compression)
    items.upsert(range(len(rows)), rows)
    items.create_index(source="sketches")
    return items


def test_the_recommendation_holds_on_unseen_queries(db, conn, rng, tmp_path):
    rows = clustered(rng, 6000, 64)
    weights = [families.draw("wide", 64, rng) for _ in range(200)]
    found = cdr_pg.tune(
        loaded(db, "t", rows), weights[:50], 0.9, sample_rows=3000, queries=60, max_candidates=160
    )
    assert db.list_collections() == column(conn, "SELECT name FROM cdr.matrices") == ["t"]
    best = found.recommended
    assert best.compression > 1
    assert all(m.size >= best.size for m in found.measurements if m.recall >= 0.95)
    search = partial(loaded(db, "tuned", rows, best.compression).search, candidates=best.candidates)
    assert mean_recall(search, rows, clustered(rng, 150, 64), weights[50:]) >= 0.88
    assert "<- recommended" in str(found)
    found.plot(tmp_path / "plot.png")
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_fine_masks_on_unstructured_data_need_lossless(db, rng):
    items = loaded(db, "t", np.float32(rng.normal(size=(1500, 32))))
    masks = [families.draw("mask", 32, rng) for _ in range(20)]
    found = cdr_pg.tune(items, masks, 0.9, queries=30, compressions=(4, 2, 1), max_candidates=80)
    assert found.recommended.compression == 1


def test_evaluate_agrees_with_numpy(db, rng):
    rows, queries, w = *np.split(np.float32(rng.normal(size=(1530, 32))), [1500]), rng.random(32)
    items = loaded(db, "t", rows)
    found = cdr_pg.evaluate(items, w, queries, candidates=30)
    expected = mean_recall(partial(items.search, candidates=30), rows, queries, [w] * 30)
    assert found.recall == pytest.approx(expected)
    assert expected < 0.6
    assert cdr_pg.evaluate(items, w, 60, candidates=30).recall == pytest.approx(expected, abs=0.1)
    with pytest.raises(cdr_pg.ConflictError, match="no originals"):
        cdr_pg.evaluate(db.create_collection("lean", 4, keep_originals=False))


def test_evaluate_takes_a_filter_and_weights_for_each_query(db, rng):
    rows, queries = np.split(np.float32(rng.normal(size=(1520, 32))), [1500])
    weights, shelves = rng.random((20, 32)), np.arange(20) % 2
    items = db.create_collection("t", 32)
    items.upsert(range(1500), rows, [{"shelf": n % 2} for n in range(1500)])
    items.create_index(source="sketches")
    filters = [{"shelf": 0}, {"shelf": 1}]
    recalls = []
    for query, w, shelf in zip(queries, weights, shelves, strict=True):
        truth = 2 * np.array(nearest(rows[shelf::2], query, w)) + shelf
        hits = items.search(query, w, filter=filters[shelf], candidates=15)
        recalls.append(np.isin(ids(hits), truth).mean())
    found = cdr_pg.evaluate(items, weights, queries, filter=filters, candidates=15)
    assert found.recall == pytest.approx(np.mean(recalls))
    assert found.recall < 0.9
    assert 0 < found.milliseconds < found.milliseconds_95
    with pytest.raises(cdr_pg.ConflictError, match="too few rows"):
        cdr_pg.evaluate(items, queries=queries[:2], where="id < 0")


def test_evaluate_counts_the_queries_that_find_little(db, rng):
    rows, queries = np.split(np.float32(rng.normal(size=(1540, 16))), [1500])
    items = loaded(db, "t", rows, 2)
    recalls = np.array(
        [
            mean_recall(partial(items.search, candidates=30), rows, [q], [np.ones(16)])
            for q in queries
        ]
    )
    found = cdr_pg.evaluate(items, queries=queries, candidates=30)
    assert 0 < found.share_under_half == np.mean(recalls < 0.5) < 1


def test_near_copies_do_not_flatter_evaluate(db, rng):
    """The graph finds a stored row's neighbours far more easily than those of a new query."""
    originals, queries = np.split(np.float32(rng.normal(size=(260, 48))), [160])
    rows = np.float32(np.repeat(originals, 12, axis=0) + 0.01 * rng.normal(size=(1920, 48)))
    items = db.create_collection("t", 48, sketches=False)
    items.upsert(range(len(rows)), rng.permutation(rows))
    items.create_index(m=8)
    new, made_up, stored = (
        cdr_pg.evaluate(items, queries=these, candidates=12).recall
        for these in (queries, 100, rows[::19])
    )
    assert new - 0.2 < made_up < min(new + 0.2, stored - 0.1)
    # Like a new query, a made-up one is about as near to a second family as to the first.
    trials = "SELECT query::vector::real[] FROM cdr._trial_queries('t', 'embedding', 40)"
    asked = np.array([query for (query,) in db.connection.execute(trials)])
    gaps = np.sort(np.linalg.norm(asked[:, None] - originals, axis=2))
    assert np.median(gaps[:, 1] / gaps[:, 0]) < 1.1


def test_evaluate_makes_up_sparse_queries(db, rng):
    items = db.create_collection("t", 300, sparse=True, sketches=False)
    items.upsert(range(30), rng.normal(size=(30, 300)) * (rng.random((30, 300)) < 0.02))
    assert cdr_pg.evaluate(items, queries=5).recall == 1


def test_a_column_without_sketches_is_evaluated_and_tuned(db, rng):
    items = db.create_collection("t", 16, sketches=False)
    items.upsert(range(400), clustered(rng, 400, 16))
    found = cdr_pg.evaluate(items, rng.random(16), 10, recall=0.99)
    assert (found.recall, found.share_under_half, found.size) == (1, 0, 0)
    tuning = cdr_pg.tune(items, target=0.5, queries=10, compressions=(2,), max_candidates=80)
    assert tuning.recommended.compression == 2
