"""The ways to answer a query. Each is one prepared statement with binary parameters."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pgvector import Bit, HalfVector

from benchmarks.trials import Connection, Method

# The candidates of the plain peer whose time is the unit U.
UNIT_CANDIDATES = 100
UNIT = f"plain HNSW, {UNIT_CANDIDATES} candidates (U)"
DEFAULT, PORTABLE = "weighted walk", "portable"
EXACT = "exact scan"
PLAIN, SCALED, BINARY = "plain HNSW", "scaled query", "binary quantisation"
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


def _reranked(
    table: str, order: str, candidates: int, aim: Callable[[Any, Any], Any], where: str = "true"
) -> Method:
    statement = (
        f"SELECT id, {WEIGHTED} FROM (SELECT id, embedding FROM {table}"
        f" WHERE {where} ORDER BY {order} LIMIT {candidates}) AS found ORDER BY 2 LIMIT 10"
    )
    settings = {"hnsw.ef_search": candidates, "enable_seqscan": "off"}
    if where != "true":
        settings |= {"hnsw.iterative_scan": "relaxed_order", "enable_bitmapscan": "off"}
    return Method(lambda conn, q, w: ids(conn, statement, w=w, qw=q * w, aim=aim(q, w)), settings)


def plain(table: str, dims: int, candidates: int = UNIT_CANDIDATES, where: str = "true") -> Method:
    """HNSW on halfvec, aimed at the query, and re-ranked with the weights."""
    order = f"embedding::halfvec({dims}) <-> %(aim)b"
    return _reranked(table, order, candidates, lambda q, w: HalfVector(q), where)


def scaled(table: str, mean: NDArray[np.float32], candidates: int) -> Method:
    """The same index, aimed further from the mean where the weight is higher."""
    order = f"embedding::halfvec({len(mean)}) <-> %(aim)b"
    return _reranked(
        table, order, candidates, lambda q, w: HalfVector(mean + (q - mean) * w**2 / np.mean(w**2))
    )


def binary(table: str, dims: int, candidates: int) -> Method:
    """HNSW on one bit for each coordinate, as pgvector's README has it, and re-ranked."""
    order = f"binary_quantize(embedding)::bit({dims}) <~> %(aim)b"
    return _reranked(table, order, candidates, lambda q, w: Bit(q > 0))
