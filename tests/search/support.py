"""Plain tables, searched through plain SQL."""

import json
from collections import Counter

import numpy as np

from tests.support import distances, fill, text

INDEX = "SELECT cdr.create_index('t', 'embedding')"
_CASTS = dict.fromkeys(["shares", "after", "options"], "::jsonb")
_CASTS |= {"fields": "::json", "recall": "::float8"}


def table(conn, rows, name="t", kind=None, more=""):
    kind = kind or f"vector({rows.shape[1]})"
    conn.execute(f"CREATE TABLE {name} (id int PRIMARY KEY, embedding {kind} {more})")
    if kind == "real[]":
        with conn.cursor().copy(f"COPY {name} (id, embedding) FROM STDIN") as copy:
            for number, row in enumerate(rows):
                copy.write_row((number, row.tolist()))
    else:
        fill(conn, name, rows)
    conn.execute(f"ANALYZE {name}")


def _call(conn, function, columns, query, weights, name, options):
    """A query that is a dict goes to the space "alike"."""
    named = "".join(f", {key} => %s{_CASTS.get(key, '')}" for key in options)
    values = [json.dumps(v) if isinstance(v, dict) else v for v in options.values()]
    if weights is not None:
        weights = json.dumps(weights) if isinstance(weights, dict) else text(weights)
    if isinstance(query, dict):
        asked = ["alike", json.dumps(query)]
    else:
        asked = ["embedding", text(query).replace("None", "null")]
    return conn.execute(
        f"SELECT {columns} FROM cdr.{function}(%s, %s, %s::text, %s::text{named}) AS s",
        [name, *asked, weights, *values],
    ).fetchall()


def search(conn, query, weights=None, name="t", **options):
    return [key for (key,) in _call(conn, "search", "id::int", query, weights, name, options)]


def rows_of(conn, query, weights=None, name="t", **options):
    return [row for (row,) in _call(conn, "search", "to_jsonb(s)", query, weights, name, options)]


def explain(conn, query, weights=None, name="t", **options):
    return _call(conn, "explain", "to_jsonb(s)", query, weights, name, options)[0][0]


def recall(found, rows, query, weights=1.0, limit=10):
    """A row that ties with the last true neighbour counts as found."""
    true = distances(rows, query, weights)
    return np.sum(true[list(set(found))] <= np.sort(true)[limit - 1] * (1 + 1e-5)) / limit


def recalls(conn, rows, queries, all_weights=None, name="t", path="index", share=0.8, **options):
    """The recall of each query. At least a `share` of them must take this path."""
    all_weights = np.ones_like(queries) if all_weights is None else all_weights
    pairs = list(zip(queries, all_weights, strict=True))
    explained = [explain(conn, q, w, name, **options) for q, w in pairs]
    others = [each["reason"] for each in explained if each["path"] != path]
    assert len(pairs) - len(others) >= share * len(pairs), Counter(others)
    limit = options.get("max_results", 10)
    return np.array(
        [recall(search(conn, q, w, name, **options), rows, q, w, limit) for q, w in pairs]
    )


def assert_good(found, mean=0.93):
    """Recalls with this mean, of which at most two are under a half.

    Graphs are built at random and the queries are few, so this leaves room below the 0.95 that the
    benchmark holds.
    """
    assert found.mean() >= mean, found
    assert (found < 0.5).sum() <= 2, found


def notices(conn):
    seen = []
    conn.add_notice_handler(lambda notice: seen.append(notice.message_primary))
    return seen


def embeddings(rng, count, dims, centres=200):
    """Unit vectors in clusters. Every call shares the clusters."""
    middles = np.random.default_rng(0).normal(size=(centres, dims))
    rows = middles[rng.integers(centres, size=count)] + 0.5 * rng.normal(size=(count, dims))
    return np.float32(rows / np.linalg.norm(rows, axis=1, keepdims=True))
