"""An HNSW index that the user made with plain pgvector."""

import numpy as np
import pytest

from tests.search.support import embeddings, explain, recalls, table
from tests.support import scans_cost_more

RNG = np.random.default_rng(0)
ROWS, QUERIES = embeddings(RNG, 800, 64, centres=10), embeddings(RNG, 20, 64, centres=10)
WIDE = RNG.uniform(0.1, 1.2, QUERIES.shape)


@pytest.mark.parametrize(
    "definition",
    [
        "embedding vector_l2_ops",
        "embedding vector_cosine_ops",
        "embedding vector_ip_ops",
        "(embedding::halfvec(64)) halfvec_cosine_ops",
    ],
)
def test_it_serves_the_scaled_query(conn, definition):
    table(conn, ROWS)
    conn.execute(f"CREATE INDEX theirs ON t USING hnsw ({definition})")
    found = explain(conn, QUERIES[0], WIDE[0], candidates=60)
    assert (found["path"], "scaled query" in found["reason"]) == ("index", True)
    assert "Index Scan using theirs" in found["plan"]
    assert recalls(conn, ROWS, QUERIES, WIDE, candidates=60).mean() >= 0.9


def test_it_is_not_used_where_that_would_be_unsound(conn, rng):
    rows = embeddings(rng, 2000, 256, centres=20)
    scans_cost_more(conn)
    table(conn, rows)
    conn.execute(
        "CREATE INDEX ON t USING hnsw (embedding vector_cosine_ops)"
        " WITH (m = 4, ef_construction = 8)"
    )
    assert explain(conn, rows[0], rng.uniform(0.5, 1, 256))["path"] == "index"
    assert "too uneven" in explain(conn, rows[0], np.repeat([1, 0.1], 128))["reason"]
    assert "not known" in explain(conn, rows[0], recall=0.99)["reason"]
    assert explain(conn, rows[0], options={"metric": "l1"})["path"] == "exact"
    conn.execute("UPDATE t SET embedding = embedding + embedding WHERE id > 1400")
    found = explain(conn, rows[0])
    assert (found["path"], "differ in length" in found["reason"]) == ("exact", True)
