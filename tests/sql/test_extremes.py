"""Extreme weights and data give the right order."""

import numpy as np
import pytest

from tests import oracle
from tests.support import both_paths, clustered, column, distances, ids, nearest, one

DIMS = 16


def softmax(rng):
    return np.exp(-rng.permutation(np.linspace(0, 700, DIMS)))


WEIGHTS = {
    "tiny": lambda rng: 1e-30 * rng.uniform(0.1, 1, DIMS),
    "huge": lambda rng: 1e30 * rng.uniform(0.1, 1, DIMS),
    "both": lambda rng: rng.permutation(np.logspace(-30, 30, DIMS)),
    "softmax": softmax,
}


@both_paths
@pytest.mark.parametrize("scale", [1e-18, 1, 1e30])
@pytest.mark.parametrize("compression", [1, 2])
def test_any_weights_on_any_data(db, conn, rng, scale, compression):
    rows = np.float32(clustered(rng, 300, DIMS) * scale)
    items = db.create_collection("t", DIMS, compression)
    items.upsert(range(300), rows)
    items.create_index()
    query = np.float32(clustered(rng, 1, DIMS)[0] * scale)
    for draw in WEIGHTS.values():
        w = draw(rng)
        # Wider than the table, so that the walk finds every row whatever the weights.
        assert items.explain(query, w, candidates=400).path == "index"
        for hits in (items.search(query, w, candidates=400), items.search(query, w, exact=True)):
            assert ids(hits) == nearest(rows, query, w)
            expected = distances(rows[ids(hits)], query, w)
            np.testing.assert_allclose([hit.distance for hit in hits], expected, rtol=1e-3)

        gap = np.float64(rows[0]) - query
        truth = oracle.expected(items.matrix, gap, w)
        for name, value in truth.items():
            statement = (
                f"SELECT cdr.{name}(embedding_re, embedding_im, p) FROM t, cdr.probe('t', %s, %s) p"
            )
            found = one(conn, statement + " WHERE id = 0", query.tolist(), w.tolist())
            slack = 0 if name == "distance" else 1e-4 * truth["distance"] ** 2
            assert found == pytest.approx(value, rel=1e-3, abs=slack)


@both_paths
@pytest.mark.parametrize("light", [1e-4, 1e-15, 1e-30])
def test_light_weights_break_the_ties_of_a_heavy_one(db, conn, rng, light):
    rows = clustered(rng, 800, DIMS)
    rows[:, 0] = rng.integers(3, size=800)
    items = db.create_collection("t", DIMS, 1)
    items.upsert(range(800), rows)
    items.create_index()
    w = np.array([1 / light] + [light] * (DIMS - 1))
    assert ids(items.search(rows[0], w)) == nearest(rows, rows[0], w)
    by_scan = (
        "SELECT id FROM t, cdr.probe('t', %s, %s) p"
        " ORDER BY cdr.distance(embedding_re, embedding_im, p)"
    )
    assert column(conn, by_scan, rows[0].tolist(), w.tolist())[:10] == nearest(rows, rows[0], w)


@both_paths
def test_data_with_vanishing_values(db, rng):
    rows = np.float32([np.exp(-rng.permutation(np.linspace(0, 103, DIMS))) for _ in range(50)])
    items = db.create_collection("t", DIMS, 2)
    items.upsert(range(50), rows)
    items.create_index()
    w = np.logspace(-12, 0, DIMS)
    hits = items.search(rows[0], w)
    np.testing.assert_allclose(
        [hit.distance for hit in hits], np.sort(distances(rows, rows[0], w))[:10], rtol=1e-4
    )


def test_a_masked_field_of_huge_values_leaves_rho_alone(db, conn, rng):
    items = db.create_collection("t", DIMS, 2, {"huge": 8, "small": 8})
    x = np.float32(rng.normal(size=DIMS) * np.repeat([1e9, 1], 8))
    items.upsert([1], [x])
    found = one(
        conn,
        """SELECT cdr.rho(embedding_re, embedding_im, p)
        FROM t, cdr.weights('t', '{"huge": 0}') p""",
    )
    assert found == pytest.approx(
        oracle.expected(items.matrix, x, np.repeat([0, 1], 8))["rho"], 1e-4
    )
