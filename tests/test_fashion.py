"""Ordering by the sketches alone, on real images."""

import numpy as np
import pytest

from benchmarks import datasets, families
from tests.support import column, needs

# The share of the ten true neighbours among the best 10 and the best 100.
EXPECTED = {
    "near": (0.62, 0.98),
    "wide": (0.60, 0.97),
    "fields": (0.62, 0.97),
    "region": (0.49, 0.93),
    "mask": (0.29, 0.72),
}


def test_ordering_by_distance(db, conn, rng):
    needs(datasets.FASHION.exists(), "the Debian package dataset-fashion-mnist is not installed")
    data = datasets.fashion()
    db.create_collection("t", 784, seed=7, keep_originals=False).upsert(range(60_000), data.rows)
    statement = (
        "SELECT id FROM t, cdr.probe('t', %s, %s) p"
        " ORDER BY cdr.distance(embedding_re, embedding_im, p) LIMIT 100"
    )
    queries = data.queries[:60]
    for family, expected in EXPECTED.items():
        weights = np.array([families.draw(family, 784, rng) for _ in queries])
        truths = families.squared_distances(data.rows, queries, weights)
        recalls = []
        for query, w, truth in zip(queries, weights, truths, strict=True):
            found = column(conn, statement, query.tolist(), w.tolist())
            recalls.append([families.recall(found[:10], truth), families.recall(found, truth)])
        print(family, np.mean(recalls, axis=0))
        assert np.mean(recalls, axis=0) == pytest.approx(expected, abs=0.07)
