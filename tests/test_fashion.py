"""Real images: ordering by the sketches alone, and search through the index."""

import numpy as np
import pytest
from pgvector.psycopg import register_vector

from benchmarks import datasets, families, methods, tables, trials
from tests.search.support import explain
from tests.support import both_paths, column, needs, scans_cost_more

# The share of the ten true neighbours among the best 10 and the best 100.
EXPECTED = {
    "near": (0.62, 0.98),
    "wide": (0.60, 0.97),
    "fields": (0.62, 0.97),
    "region": (0.49, 0.93),
    "mask": (0.29, 0.72),
}


@pytest.fixture(scope="module")
def data():
    needs(datasets.FASHION.exists(), "the Debian package dataset-fashion-mnist is not installed")
    return datasets.fashion()


def test_ordering_by_distance(db, conn, rng, data):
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


@both_paths
def test_default_search_follows_the_weights_where_plain_hnsw_does_not(db, conn, data):
    data = data.head(3000)
    scans_cost_more(conn)
    register_vector(conn)
    tables.create(conn, "t", data.dims)
    tables.fill(conn, "t", data.rows)
    conn.execute("ANALYZE t")
    conn.execute("SELECT cdr.create_index('t', 'embedding')")
    conn.execute("CREATE INDEX ON t USING hnsw ((embedding::halfvec(784)) halfvec_l2_ops)")

    def recall(method, family):
        with method.configured(conn):
            return np.mean(
                [
                    families.share_found(method.search(conn, c.query, c.weights), c.is_neighbour)
                    for c in trials.draw_cases(data, family, 25)
                ]
            )

    for family in families.ALL_FAMILIES:
        cases = trials.draw_cases(data, family, 25)
        paths = [explain(conn, case.query, case.weights)["path"] for case in cases]
        # Many images have a blank quarter, and a search that meets all those ties ends in the scan.
        assert paths.count("index") >= (15 if family == "only one" else 20), family
        assert recall(methods.ours("t"), family) >= 0.93, family
    assert recall(methods.plain("t", data.dims, 20), "region") < 0.7
