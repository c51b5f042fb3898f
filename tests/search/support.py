"""Plain tables, searched through plain SQL."""

import json

import numpy as np

from tests.support import distances, fill, text

_CASTS = {"shares": "::jsonb", "after": "::jsonb", "fields": "::json", "recall": "::float8"}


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
    named = "".join(f", {key} => %s{_CASTS.get(key, '')}" for key in options)
    values = [json.dumps(v) if isinstance(v, dict) else v for v in options.values()]
    if weights is not None:
        weights = json.dumps(weights) if isinstance(weights, dict) else text(weights)
    return conn.execute(
        f"SELECT {columns} FROM cdr.{function}(%s, 'embedding', %s::text, %s::text{named}) AS s",
        [name, text(query).replace("None", "null"), weights, *values],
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


def recalls(conn, rows, queries, all_weights=None, name="t", **options):
    all_weights = np.ones_like(queries) if all_weights is None else all_weights
    return np.array(
        [
            recall(search(conn, q, w, name, **options), rows, q, w)
            for q, w in zip(queries, all_weights, strict=True)
        ]
    )


def embeddings(rng, count, dims, centres=200):
    """Unit vectors in clusters. Every call shares the clusters."""
    middles = np.random.default_rng(0).normal(size=(centres, dims))
    rows = middles[rng.integers(centres, size=count)] + 0.5 * rng.normal(size=(count, dims))
    return np.float32(rows / np.linalg.norm(rows, axis=1, keepdims=True))
