"""Each operator class, through its index."""

import numpy as np
import psycopg
import pytest

from tests.native.indexed import walks_in
from tests.native.reference import (  # noqa: F401
    METRICS,
    awkward_rows,
    distances,
    loops,
    server,
    with_extension,
)
from tests.support import clustered, column, fill, one, text

# ruff: noqa: F811

DIMS = 101
CLASSES = [
    *(f"{kind}_{form}_ops" for kind in ("vector", "halfvec") for form in ("weighted", "compact")),
    "bit_compact_ops",
]


class Items:
    """A table, and an index that is made on `first` and then takes `later` by INSERT."""

    def __init__(self, conn, operator_class, first, later=(), sizes="NULL"):
        dims = len(first[0])
        kind = "halfvec" if operator_class.startswith("halfvec") else "vector"
        conn.execute(
            "SET enable_seqscan = off; DROP TABLE IF EXISTS items;"
            f" CREATE TABLE items (id int, embedding {kind}({dims}))"
        )
        fill(conn, "items", first)
        key, query = "embedding", "weighted(%(query)s, %(weights)s, %(metric)s)"
        order = f"{key} <@> {query}"
        if operator_class == "bit_compact_ops":
            code = f"compact_code(embedding, {sizes}, mixed => true)"
            bits = one(conn, f"SELECT length({code}) FROM items LIMIT 1")
            key = f"({code}::bit({bits}))"
            order = f"{key} <@> compact_query({query}, {bits})"
        conn.execute(f"CREATE INDEX ON items USING hnsw ({key} {operator_class})")
        fill(conn, "items", later, len(first))
        self.conn = conn
        self.walk = f"SELECT * FROM items ORDER BY {order} LIMIT 30"
        self.sorted = f"SELECT id FROM ({self.walk}) AS x ORDER BY (embedding <@> {query}) + 0"
        assert walks_in(
            conn, self.sorted, {"query": text(first[0]), "weights": None, "metric": "l2"}
        )

    def search(self, query, weights=None, metric="l2", statement=None):
        weights = None if weights is None else text(weights)
        arguments = {"query": text(query), "weights": weights, "metric": metric}
        return [row[0] for row in self.conn.execute(statement or self.sorted, arguments)]


@pytest.mark.parametrize("operator_class", CLASSES)
def test_a_walk_finds_the_nearest_under_each_metric(server, loops, rng, operator_class):
    rows, queries = np.split(np.float16(clustered(rng, 406, DIMS)), [400])
    items = Items(server, operator_class, rows[:380], rows[380:], sizes="'{3, 65, 33}'")
    for metric in METRICS:
        shares = []
        for query in queries:
            weights = rng.uniform(0.1, 1.2, DIMS) * (rng.random(DIMS) < 0.5)
            exact = distances(rows, query, weights, metric)
            shares.append(
                np.isin(np.argsort(exact)[:10], items.search(query, weights, metric)[:10])
            )
            if "weighted" in operator_class:
                walked = items.search(query, weights, metric, items.walk)
                assert (np.diff(exact[walked]) >= 0).all()
        assert np.mean(shares) >= 0.9, metric


@pytest.mark.parametrize("operator_class", [c for c in CLASSES if "halfvec" not in c])
def test_no_row_makes_a_write_fail(server, loops, rng, operator_class):
    rows = awkward_rows(rng, DIMS)
    items = Items(server, operator_class, rows, rows[:13])
    server.execute("INSERT INTO items VALUES (-1, NULL)")
    for metric in METRICS:
        assert sorted(items.search(np.ones(DIMS), None, metric)) == list(range(30))


@pytest.mark.parametrize("scale", [1e-36, 1e37])
@pytest.mark.parametrize("operator_class", ["vector_weighted_ops", "vector_compact_ops"])
def test_a_graph_of_tiny_or_huge_rows_is_as_good(server, rng, operator_class, scale):
    rows, queries = np.split(np.float32(np.float64(clustered(rng, 306, 64)) * scale), [300])
    items = Items(server, operator_class, rows)
    nearest = (np.argsort(distances(rows, query, 1, "l2"))[:10] for query in queries)
    shares = [np.isin(best, items.search(q)[:10]) for best, q in zip(nearest, queries, strict=True)]
    assert np.mean(shares) >= 0.9


@pytest.mark.parametrize("operator_class", CLASSES)
def test_a_walk_refuses_a_query_of_the_wrong_width(server, rng, operator_class):
    items = Items(server, operator_class, rng.random((3, DIMS)))
    for dims in (1, DIMS - 1, 16_000):
        with pytest.raises(psycopg.DataError, match=f"{dims} dimensions|not {dims}"):
            items.search(np.ones(dims))


def test_the_compact_classes_take_what_fits_a_page(server, rng):
    for dims in (14_079, 14_080):
        rows = rng.integers(9, size=(4, dims))
        assert Items(server, "vector_compact_ops", rows[:2], rows[2:]).search(rows[3])[0] == 3
    with pytest.raises(psycopg.Error, match="more than 14080 dimensions"):
        Items(server, "vector_compact_ops", np.ones((1, 14_081)))


def test_codes_with_other_fields_cannot_share_an_index(server):
    server.execute(
        "CREATE TEMP TABLE codes (code bit(224));"
        " CREATE INDEX ON codes USING hnsw (code bit_compact_ops);"
        " INSERT INTO codes VALUES (compact_code('[1,2,3]'::vector, '{1,2}'))"
    )
    with pytest.raises(psycopg.DataError, match="same field sizes"):
        server.execute("INSERT INTO codes VALUES (compact_code('[1,2,3]'::vector, '{2,1}'))")


def test_an_unknown_struct_in_pgvector_is_refused_with_a_way_out(new_database, rng):
    """pgvector's struct for bit strings stands in for a changed one."""
    dsn = new_database()
    with with_extension(dsn) as conn:
        Items(conn, "vector_compact_ops", rng.random((3, DIMS)))
        conn.execute(
            "CREATE OR REPLACE FUNCTION hnsw_halfvec_support(internal) RETURNS internal"
            " AS '$libdir/vector', 'hnsw_bit_support' LANGUAGE C"
        )
    insert = "INSERT INTO items SELECT 3, embedding FROM items WHERE id = 0"
    with with_extension(dsn) as later:
        with pytest.raises(psycopg.NotSupportedError, match="drop the index"):
            later.execute(insert)
        later.execute("DROP INDEX items_embedding_idx")
        later.execute("CREATE INDEX ON items USING hnsw (embedding vector_weighted_ops)")
        later.execute(insert)
        assert column(later, "SELECT id FROM items ORDER BY id") == [0, 1, 2, 3]
