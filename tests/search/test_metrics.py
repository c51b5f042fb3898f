"""The option `metric`, against NumPy. A metric is that of w·x and w·q."""

import numpy as np
import psycopg
import pytest

from tests.search.support import INDEX, embeddings, explain, rows_of, search, table
from tests.support import both_paths, native_path, scans_cost_more

RNG = np.random.default_rng(0)
DATA = np.float32(np.float16(embeddings(RNG, 2520, 48, centres=40) * RNG.uniform(1, 2, (2520, 1))))
ROWS, QUERIES = DATA[:2500], DATA[2500:]
WEIGHTS = RNG.uniform(0.3, 3.6, QUERIES.shape)
FEW, QUERY, W = ROWS[:150], QUERIES[0], WEIGHTS[0]
METRICS = ["l2", "l1", "cosine", "ip"]
every_metric = pytest.mark.parametrize("metric", METRICS)


def measured(metric, rows, query, weights):
    x, q = np.float64(rows) * weights, np.float64(query) * weights
    with np.errstate(invalid="ignore"):
        return {
            "l2": np.linalg.norm(x - q, axis=1),
            "l1": np.abs(x - q).sum(axis=1),
            "cosine": 1 - x @ q / np.linalg.norm(x, axis=1) / np.linalg.norm(q),
            "ip": -(x @ q),
        }[metric]


def assert_exact(conn, metric, rows, query=QUERY, weights=W, limit=10, **options):
    true = measured(metric, rows, query, weights)
    found = rows_of(conn, query, weights, options={"metric": metric}, max_results=limit, **options)
    distances = [float(row["distance"]) for row in found]
    slack = 1e-6 if metric == "cosine" else 1e-6 * np.median(np.abs(true))
    for expected in (np.sort(true)[:limit], true[[int(row["id"]) for row in found]]):
        np.testing.assert_allclose(distances, expected, rtol=1e-4, atol=slack, err_msg=metric)


@pytest.fixture(scope="module")
def indexed(shared_db):
    scans_cost_more(shared_db.connection)
    table(shared_db.connection, ROWS)
    shared_db.connection.execute(INDEX)
    return shared_db.connection


@both_paths
@every_metric
def test_it_goes_through_the_weighted_index_and_is_otherwise_exact(indexed, path, metric):
    is_walked = path == "native" or metric == "l2"
    options, found, paths = {"metric": metric}, [], []
    for query, weights in zip(QUERIES, WEIGHTS, strict=True):
        true = measured(metric, ROWS, query, weights)
        rows = rows_of(indexed, query, weights, options=options)
        keys = [int(row["id"]) for row in rows]
        np.testing.assert_allclose([row["distance"] for row in rows], true[keys], rtol=1e-4)
        found.append(np.isin(keys, np.argsort(true)[:10]).sum() / 10)
        paths.append(explain(indexed, query, weights, options=options)["path"])
    assert paths.count("index" if is_walked else "exact") >= 16
    assert np.mean(found) >= (0.89 if is_walked else 1)


@both_paths
@every_metric
def test_pages_a_radius_and_a_filter(indexed, path, metric):
    true = measured(metric, ROWS, QUERY, W)
    order = np.argsort(true).tolist()
    last = rows_of(indexed, QUERY, W, options={"metric": metric}, exact=True)[-1]
    for options, expected in (
        ({"after": last}, order[10:20]),
        ({"max_results": None, "max_distance": true[order[14:16]].mean()}, order[:15]),
        ({"filter": "id % 2 = 0"}, [key for key in order if key % 2 == 0][:10]),
    ):
        options |= {"options": {"metric": metric}, "candidates": 200}
        assert search(indexed, QUERY, W, **options) == expected
        taken = explain(indexed, QUERY, W, **options)["path"]
        assert taken == ("index" if path == "native" or metric == "l2" else "exact")


@both_paths
@pytest.mark.parametrize("kind", ["halfvec(48)", "real[]", "vector", "sparsevec(48)"])
def test_every_type_of_column(conn, kind):
    table(conn, FEW)
    conn.execute(f"ALTER TABLE t ALTER embedding TYPE {kind}")
    for metric in METRICS:
        assert_exact(conn, metric, FEW)
        assert_exact(conn, metric, FEW, weights=W * (np.arange(48) % 3 == 0))


@both_paths
@pytest.mark.parametrize("layout", ["compact => true", "source => 'sketches'", "source => NULL"])
def test_layouts_that_cannot_follow_it_are_passed_by(conn, layout):
    table(conn, FEW)
    conn.execute("SELECT cdr.create_matrix('m', 48); SELECT cdr.attach('t', 'embedding', 'm')")
    for metric in METRICS[1:]:
        assert_exact(conn, metric, FEW, candidates=10)
    conn.execute(f"SELECT cdr.create_index('t', 'embedding', {layout})")
    for metric in METRICS[1:]:
        assert_exact(conn, metric, FEW, candidates=10)
        assert (
            "not follow"
            in explain(conn, QUERY, options={"metric": metric}, candidates=10)["reason"]
        )


@native_path
def test_centred_codes_follow_differences_but_no_angle(conn):
    rows, query = FEW + np.float32(5), QUERY + np.float32(5)
    table(conn, rows)
    conn.execute(INDEX)
    for metric, taken in (("l1", "index"), ("cosine", "exact"), ("ip", "exact")):
        assert_exact(conn, metric, rows, query, candidates=60)
        assert explain(conn, query, W, options={"metric": metric}, candidates=60)["path"] == taken


@both_paths
@pytest.mark.parametrize("scale", [1e-18, 1, 1e25])
def test_any_scale_of_data_and_weights(conn, scale):
    rows, query = np.float32(FEW * scale), np.float32(QUERY * scale)
    table(conn, rows)
    for metric in METRICS[1:]:
        for weights in (W * 1e-30, W * 1e30, np.logspace(-20, 20, 48)):
            assert_exact(conn, metric, rows, query, weights)


@both_paths
@pytest.mark.parametrize("length", [1e-36, 1e-24, 1e24, 3e38])
def test_a_row_of_extreme_length_takes_its_true_place(conn, length):
    rows, query = FEW.copy(), 10 * QUERY
    rows[7] = length * ((QUERY + 2 * QUERIES[1]) / 2).clip(-1, 1)
    table(conn, rows)
    for metric in METRICS:
        for limit in (10, len(rows)):
            assert_exact(conn, metric, rows, query, limit=limit)


@both_paths
def test_a_zero_vector_has_no_angle_and_comes_last(conn):
    rows = FEW[:20].copy()
    rows[[3, 5, 8]] = 0
    table(conn, rows)
    cosine = {"options": {"metric": "cosine"}}
    order = np.argsort(measured("cosine", rows, QUERY, W), kind="stable").tolist()
    page = rows_of(conn, QUERY, W, max_results=18, **cosine)
    assert ([int(row["id"]) for row in page], page[-1]["distance"]) == (order[:18], "NaN")
    assert search(conn, QUERY, W, after=page[-1], **cosine) == [5, 8]
    assert search(conn, QUERY, W, max_results=None, max_distance=2.0, **cosine) == order[:17]
    assert {row["distance"] for row in rows_of(conn, 0 * QUERY, W, **cosine)} == {"NaN"}
    for metric in ("l1", "ip"):
        assert_exact(conn, metric, rows, limit=20)
        assert_exact(conn, metric, rows, 0 * QUERY, limit=20)


def test_it_is_refused_where_it_has_no_meaning(db, conn):
    table(conn, FEW)
    conn.execute("""SELECT cdr.create_space('t', 'alike', '{"embedding": "l2"}')""")
    with pytest.raises(psycopg.Error, match="each field's kind says"):
        search(conn, {"embedding": QUERY.tolist()}, options={"metric": "l1"})
    db.create_collection("lean", 48, keep_originals=False)
    with pytest.raises(psycopg.Error, match="needs the original vectors"):
        search(conn, QUERY, name="lean", options={"metric": "l1"})
