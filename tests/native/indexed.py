"""A table with a weighted index, and what a search through that index must give."""

import numpy as np
import psycopg

from tests.support import clustered, column, fill, nearest, one, text

DIMS = 24
ROWS, QUERIES = np.split(clustered(np.random.default_rng(0), 1210, DIMS), [1200])
WEIGHTS = np.float32(np.random.default_rng(1).uniform(0.1, 1.2, QUERIES.shape))
IDS = np.arange(len(ROWS))
CLASSES = ["vector_weighted_ops", "vector_compact_ops"]
COLUMNS = (
    f"(id int PRIMARY KEY, embedding vector({DIMS}), shelf int GENERATED ALWAYS AS (id % 3) STORED)"
)
QUERY = "weighted(%(query)s::vector, %(weights)s::vector)"
SEARCH = f"SELECT id FROM items ORDER BY embedding <@> {QUERY} LIMIT 10"
# The planner would scan so small a table. It still does where the index cannot serve.
SETTINGS = "SET enable_seqscan = off; SET hnsw.iterative_scan = strict_order"
# Codes of four bits put some neighbours just outside the first ten.
RECALL_FLOOR = {"vector_weighted_ops": 0.95, "vector_compact_ops": 0.8}


def create_items(conn, operator_class=None):
    conn.execute(f"CREATE TABLE items {COLUMNS}")
    fill(conn, "items", ROWS)
    if operator_class:
        conn.execute(index_statement(operator_class))
    conn.execute("ANALYZE items")


def index_statement(operator_class, how=""):
    return f"CREATE INDEX {how} walk ON items USING hnsw (embedding {operator_class})"


def arguments(number):
    return {"query": text(QUERIES[number]), "weights": text(WEIGHTS[number])}


def walks_in(conn, statement, parameters=None):
    """How many scans of the plan take their order from an index."""
    # Citus can run a statement whose parameters have no type, but not explain it.
    lines = psycopg.ClientCursor(conn).execute(f"EXPLAIN (COSTS OFF) {statement}", parameters)
    return sum("Order By:" in line and "<@>" in line for (line,) in lines)


def recall(answers, among=IDS, rows=ROWS):
    """Of one list of ids for each query, against NumPy. Each must hold ten of the ids `among`."""
    shares = []
    for found, query, weights in zip(answers, QUERIES, WEIGHTS, strict=True):
        assert len(set(found) & set(among)) == len(found) == 10
        shares.append(np.isin(found, among[nearest(rows[among], query, weights)]).mean())
    return np.mean(shares)


def assert_served(conn, operator_class, statement=SEARCH, among=IDS, rows=ROWS, walks=1):
    conn.execute(SETTINGS)
    assert walks_in(conn, statement, arguments(0)) == walks
    answers = [[id for (id,) in conn.execute(statement, arguments(n))] for n in range(len(QUERIES))]
    assert recall(answers, among, rows) >= RECALL_FLOOR[operator_class]


def assert_whole(conn):
    stored = column(conn, "SELECT embedding::real[] FROM items ORDER BY id")
    np.testing.assert_array_equal(np.float32(stored), ROWS)


def has_native(conn):
    return one(conn, "SELECT EXISTS (SELECT FROM pg_extension WHERE extname = 'cdr_native')")
