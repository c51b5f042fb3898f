"""The ways to answer a query. Each is one prepared statement with binary parameters."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pgvector import HalfVector

from benchmarks.trials import Connection, Method

# The candidates of the plain peer whose time is the unit U.
UNIT_CANDIDATES = 100
UNIT = f"plain HNSW, {UNIT_CANDIDATES} candidates (U)"
DEFAULT = "cdr.search, default"
EXACT = "exact scan"
WEIGHTED = "embedding * %(w)b <-> %(qw)b"


def ids(conn: Connection, statement: str, **parameters: Any) -> list[int]:
    return [int(row[0]) for row in conn.execute(statement, parameters, prepare=True)]


def ours(table: str, options: str = "", column: str = "embedding") -> Method:
    """`options` are further arguments of `cdr.search`, in SQL."""
    arguments = f"'{table}', '{column}', %(q)b, %(w)b" + (f", {options}" if options else "")
    statement = f"SELECT id, distance FROM cdr.search({arguments})"
    return Method(lambda conn, q, w: ids(conn, statement, q=q, w=w))


def exact(table: str) -> Method:
    statement = f"SELECT id, {WEIGHTED} FROM {table} ORDER BY 2 LIMIT 10"
    return Method(lambda conn, q, w: ids(conn, statement, w=w, qw=q * w))


def _reranked(table: str, dims: int, candidates: int, aim: Callable[[Any, Any], Any]) -> Method:
    statement = (
        f"SELECT id, {WEIGHTED} FROM (SELECT id, embedding FROM {table}"
        f" ORDER BY embedding::halfvec({dims}) <-> %(aim)b LIMIT {candidates}) AS found"
        " ORDER BY 2 LIMIT 10"
    )
    return Method(
        lambda conn, q, w: ids(conn, statement, w=w, qw=q * w, aim=HalfVector(aim(q, w))),
        {"hnsw.ef_search": candidates, "enable_seqscan": "off"},
    )


def plain(table: str, dims: int, candidates: int = UNIT_CANDIDATES) -> Method:
    """HNSW on halfvec, aimed at the query, and re-ranked with the weights."""
    return _reranked(table, dims, candidates, lambda q, w: q)


def scaled(table: str, mean: NDArray[np.float32], candidates: int) -> Method:
    """The same index, aimed further from the mean where the weight is higher."""
    return _reranked(
        table, len(mean), candidates, lambda q, w: mean + (q - mean) * w**2 / np.mean(w**2)
    )


def sketch_scan(table: str, matrix: str, estimator: str) -> Method:
    statement = (
        f"SELECT id FROM {table}, cdr.probe('{matrix}', %(q)b, %(w)b) AS p"
        f" ORDER BY cdr.{estimator}(embedding_re, embedding_im, p) LIMIT 10"
    )
    return Method(lambda conn, q, w: ids(conn, statement, q=q, w=w))
