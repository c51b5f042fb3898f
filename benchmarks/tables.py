"""Ordinary tables of vectors, their indexes, and what those cost."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

import cdr_pg
from benchmarks import harness
from benchmarks.datasets import Dataset
from benchmarks.trials import Connection

ROWS_IN_A_DOC = 20


@dataclass(frozen=True)
class Build:
    """`graph_megabytes` is the size of the joint graph alone."""

    seconds: float
    megabytes: float
    graph_megabytes: float
    field_graphs: bool = False


def years(numbers: Any) -> Any:
    """The metadata that filters read, for one row number or an array of them."""
    return 2000 + numbers % 25


def shops(numbers: Any) -> Any:
    return numbers % 3


def create(conn: Connection, table: str, dims: int, storage: str = "PLAIN") -> None:
    conn.execute(
        f"CREATE TABLE {table} (id bigint PRIMARY KEY, year integer, metadata jsonb,"
        f" embedding vector({dims}) STORAGE {storage},"
        f" doc integer GENERATED ALWAYS AS (id / {ROWS_IN_A_DOC}) STORED)"
    )


def fill(conn: Connection, table: str, rows: NDArray[Any]) -> None:
    with conn.cursor().copy(
        f"COPY {table} (id, year, metadata, embedding) FROM STDIN (FORMAT binary)"
    ) as copy:
        copy.set_types(["int8", "int4", "jsonb", "vector"])
        for number, row in enumerate(rows):
            metadata = {"year": years(number), "shop": shops(number)}
            copy.write_row((number, years(number), metadata, np.asarray(row, np.float32)))


def load(db: cdr_pg.Database, table: str, data: Dataset, storage: str = "PLAIN") -> None:
    """Make the table anew."""
    db.connection.execute(f"DROP TABLE IF EXISTS {table}")
    create(db.connection, table, data.dims, storage)
    fill(db.connection, table, data.rows)
    harness.settle(db, table)


def megabytes(db: cdr_pg.Database, relation: str) -> float:
    return int(harness.value(db, "SELECT pg_table_size(%s)", relation)) / 1e6


def build_ours(
    db: cdr_pg.Database,
    table: str,
    fields: dict[str, int] | None = None,
    options: str = "",
    column: str = "embedding",
) -> Build:
    """Replaces any index of ours. `options` are further arguments of `cdr.create_index`."""
    indexed = "FROM cdr.indexes WHERE table_name = %s::regclass"
    db.connection.execute(f"SELECT cdr.drop_index(table_name, column_name) {indexed}", [table])
    statement = f"SELECT cdr.create_index(%s, %s, fields => %s{options and ', '}{options})"
    _, seconds = harness.timed(
        harness.value, db, statement, table, column, fields and json.dumps(fields)
    )
    harness.settle(db, table)
    members, field_graphs = db.connection.execute(
        f"SELECT members::text[], field_graphs {indexed}", [table]
    ).fetchall()[0]
    sizes = [megabytes(db, member) for member in members]
    return Build(seconds, sum(sizes), sizes[0], bool(field_graphs))


def _build_peer(db: cdr_pg.Database, table: str, index: str, key: str) -> Build:
    _, seconds = harness.timed(
        db.connection.execute, f"CREATE INDEX {index} ON {table} USING hnsw ({key})"
    )
    harness.settle(db, table)
    return Build(seconds, megabytes(db, index), megabytes(db, index))


def build_hnsw(
    db: cdr_pg.Database, table: str, dims: int, column: str = "embedding", metric: str = "l2"
) -> Build:
    key = f"({column}::halfvec({dims})) halfvec_{metric}_ops"
    return _build_peer(db, table, f"{table}_{column}_hnsw", key)


def build_binary(db: cdr_pg.Database, table: str, dims: int) -> Build:
    key = f"(binary_quantize(embedding)::bit({dims})) bit_hamming_ops"
    return _build_peer(db, table, f"{table}_binary", key)
