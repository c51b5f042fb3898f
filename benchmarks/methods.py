"""cdr_pg and its peers, each loaded, indexed and ready to answer."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np
from pgvector import HalfVector, SparseVector

import cdr_pg
from benchmarks.datasets import Dataset
from benchmarks.harness import timed, value

EXACT = "exact scan"
SWEEP = (20, 40, 100, 200, 400, 1000)

Search = Callable[[Any, Any], list[int]]


@dataclass(frozen=True)
class Method:
    """`searches` has one entry for each number of candidates; None is the default setting."""

    name: str
    searches: dict[int | None, Search]
    table_bytes: int
    index_bytes: int = 0
    build_seconds: float = 0
    is_scan: bool = False


def copy_originals(db: cdr_pg.Database, name: str, data: Dataset, plain: bool = False) -> float:
    """pgvector-python's binary COPY into a new table; returns the seconds that it took."""
    kind = "sparsevec" if data.sparse else "vector"
    storage = "STORAGE PLAIN" if plain else ""
    db.connection.execute(f"DROP TABLE IF EXISTS {name}")
    db.connection.execute(
        f"CREATE TABLE {name} (id bigint PRIMARY KEY, embedding {kind}({data.dims}) {storage})"
    )

    def copy_rows() -> None:
        with db.connection.cursor().copy(f"COPY {name} FROM STDIN (FORMAT binary)") as copy:
            copy.set_types(["int8", kind])
            for number, row in enumerate(data.rows):
                copy.write_row((number, SparseVector(row) if data.sparse else row))

    return timed(copy_rows)[1]


def _ids(db: cdr_pg.Database, statement: str, **params: Any) -> list[int]:
    return [row[0] for row in db.connection.execute(statement, params, prepare=True)]


def _bytes(db: cdr_pg.Database, relation: str) -> int:
    return int(value(db, "SELECT pg_table_size(%s)", relation))


def ours(db: cdr_pg.Database, data: Dataset) -> Iterator[Method]:
    def search(items: cdr_pg.Collection, candidates: int | None, q: Any, w: Any) -> list[int]:
        return [hit.id for hit in items.search(q, w, candidates=candidates)]

    def scan(function: str, q: Any, w: Any) -> list[int]:
        wrap = SparseVector if data.sparse else np.float32
        return _ids(
            db,
            "SELECT id FROM sketched, cdr.probe('sketched', %(q)b, %(w)b) AS p"
            f" ORDER BY cdr.{function}(embedding_re, embedding_im, p) LIMIT 10",
            q=wrap(q),
            w=w.tolist() if data.sparse else np.float32(w),
        )

    variants = {"sketched": data.compression} | ({} if data.sparse else {"lossless": 1})
    for name, compression in variants.items():
        items = db.create_collection(
            name, data.dims, compression, data.fields, sparse=data.sparse, permute=data.sparse
        )
        items.upsert(range(data.rows.shape[0]), data.rows)
        _, seconds = timed(items.create_index)
        yield Method(
            "cdr_pg index, " + ("lossless" if compression == 1 else f"compression {compression}"),
            {candidates: partial(search, items, candidates) for candidates in (None, *SWEEP)},
            _bytes(db, name),
            _bytes(db, f"{name}_embedding_cdr_idx"),
            seconds,
        )
    for function in ("distance", "rho"):
        searches: dict[int | None, Search] = {None: partial(scan, function)}
        yield Method(f"scan by cdr.{function}", searches, _bytes(db, "sketched"), is_scan=True)


@lru_cache(maxsize=1)
def _set_ef_search(db: cdr_pg.Database, candidates: int) -> None:
    """Once for a run of queries, as an application with a fixed setting would."""
    db.connection.execute(f"SET hnsw.ef_search = {candidates}")


def _reranked(db: cdr_pg.Database, statement: str, candidates: int, **params: Any) -> list[int]:
    _set_ef_search(db, candidates)
    return _ids(db, statement.replace("CANDIDATES", str(candidates)), **params)


def _hnsw_peer(
    db: cdr_pg.Database, name: str, table: str, key: str, search: Callable[..., list[int]]
) -> Method:
    index = f"{table}_hnsw"
    _, seconds = timed(db.connection.execute, f"CREATE INDEX {index} ON {table} USING hnsw ({key})")
    searches: dict[int | None, Search] = {c: partial(search, c) for c in SWEEP}
    return Method(name, searches, _bytes(db, table), _bytes(db, index), seconds)


def dense_peers(db: cdr_pg.Database, data: Dataset) -> Iterator[Method]:
    """The indexed peers re-rank from PLAIN storage, which is their quickest."""
    weighted = "embedding * %(w)b <-> %(qw)b"

    def params(q: Any, w: Any) -> dict[str, Any]:
        return {"w": np.float32(w), "qw": np.float32(q * w)}

    def exact(table: str, q: Any, w: Any) -> list[int]:
        return _ids(db, f"SELECT id FROM {table} ORDER BY {weighted} LIMIT 10", **params(q, w))

    for name, table in ((EXACT, "toasted"), (f"{EXACT}, PLAIN", "plain")):
        copy_originals(db, table, data, plain=table == "plain")
        yield Method(name, {None: partial(exact, table)}, _bytes(db, table), is_scan=True)

    def two_stage(order: str, candidates: int, q: Any, w: Any, **more: Any) -> list[int]:
        inner = f"SELECT id, embedding FROM plain ORDER BY {order} LIMIT CANDIDATES"
        statement = f"SELECT id FROM ({inner}) AS c ORDER BY {weighted} LIMIT 10"
        return _reranked(db, statement, candidates, **params(q, w), **more)

    half = f"(embedding::halfvec({data.dims}))"
    yield _hnsw_peer(
        db,
        "HNSW on halfvec, re-ranked",
        "plain",
        f"{half} halfvec_l2_ops",
        lambda c, q, w: two_stage(f"{half} <-> %(h)b", c, q, w, h=HalfVector(q)),
    )

    # Signs say little unless the data is centred first. Stored bits spare recomputing them.
    mean = data.rows.mean(axis=0)
    db.connection.execute(
        f"CREATE TABLE signs (LIKE plain INCLUDING STORAGE, bits bit({data.dims}) STORAGE PLAIN)"
    )
    db.connection.execute(
        "INSERT INTO signs SELECT id, embedding, binary_quantize(embedding - %b) FROM plain", [mean]
    )

    def by_bits(candidates: int, q: Any, w: Any) -> list[int]:
        inner = (
            "SELECT id, embedding FROM signs"
            " ORDER BY bits <~> binary_quantize(%(c)b::vector) LIMIT CANDIDATES"
        )
        statement = f"SELECT id FROM ({inner}) AS c ORDER BY {weighted} LIMIT 10"
        return _reranked(db, statement, candidates, **params(q, w), c=q - mean)

    yield _hnsw_peer(db, "binary quantisation, re-ranked", "signs", "bits bit_hamming_ops", by_bits)


def sparse_peers(db: cdr_pg.Database, data: Dataset) -> Iterator[Method]:
    """pgvector cannot multiply sparse vectors, so the weighted distance is spelled out in SQL."""
    copy_originals(db, "plain", data)
    db.connection.execute(
        """CREATE OR REPLACE FUNCTION weighted(x sparsevec, v float8[], q float8[]) RETURNS float8
        LANGUAGE sql IMMUTABLE RETURN (
            SELECT sum(v[p[i - 1]] * p[i] * (p[i] - 2 * q[p[i - 1]])) FROM (
                SELECT p, generate_series(2, cardinality(p), 2) FROM (
                    SELECT replace(split_part(x::text, '/', 1), ':', ',')::float8[] OFFSET 0
                ) AS parsed (p)
            ) AS places (p, i))"""
    )

    def statement(rows: str) -> str:
        return f"SELECT id FROM {rows} ORDER BY weighted(embedding, %(v)b, %(q)b) LIMIT 10"

    def params(q: Any, w: Any) -> dict[str, Any]:
        return {"v": (w * w).tolist(), "q": q.tolist()}

    def exact(q: Any, w: Any) -> list[int]:
        return _ids(db, statement("plain"), **params(q, w))

    def indexed(candidates: int, q: Any, w: Any) -> list[int]:
        inner = "(SELECT id, embedding FROM plain ORDER BY embedding <-> %(s)b LIMIT CANDIDATES) c"
        return _reranked(db, statement(inner), candidates, **params(q, w), s=SparseVector(q))

    yield Method(EXACT, {None: exact}, _bytes(db, "plain"), is_scan=True)
    yield _hnsw_peer(
        db, "HNSW on sparsevec, re-ranked", "plain", "embedding sparsevec_l2_ops", indexed
    )
