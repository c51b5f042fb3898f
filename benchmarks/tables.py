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

ROWS_TO_INSERT = 100


@dataclass(frozen=True)
class Build:
    seconds: float
    megabytes: float
    field_graphs: bool = False


def in_stock(rows: int) -> NDArray[np.bool_]:
    """The column for filters, which is true in half the rows."""
    return np.arange(rows) % 2 == 0


def create(conn: Connection, table: str, dims: int, storage: str = "PLAIN") -> None:
    conn.execute(
        f"CREATE TABLE {table} (id bigint PRIMARY KEY, in_stock boolean,"
        f" embedding vector({dims}) STORAGE {storage})"
    )


def fill(conn: Connection, table: str, rows: NDArray[Any]) -> None:
    statement = f"COPY {table} (id, in_stock, embedding) FROM STDIN (FORMAT binary)"
    with conn.cursor().copy(statement) as copy:
        copy.set_types(["int8", "bool", "vector"])
        for number, (row, kept) in enumerate(zip(rows, in_stock(len(rows)).tolist(), strict=True)):
            copy.write_row((number, kept, np.asarray(row, np.float32)))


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
    """`options` are further arguments of `cdr.create_index`, in SQL."""
    statement = f"SELECT cdr.create_index(%s, %s, fields => %s{options and ', '}{options})"
    _, seconds = harness.timed(
        harness.value, db, statement, table, column, fields and json.dumps(fields)
    )
    harness.settle(db, table)
    size, field_graphs = db.connection.execute(
        "SELECT (SELECT sum(pg_table_size(member)) FROM unnest(members) AS member), field_graphs"
        " FROM cdr.indexes WHERE table_name = %s::regclass",
        [table],
    ).fetchall()[0]
    return Build(seconds, int(size) / 1e6, bool(field_graphs))


def build_hnsw(
    db: cdr_pg.Database, table: str, dims: int, column: str = "embedding", metric: str = "l2"
) -> Build:
    index, key = f"{table}_{column}_hnsw", f"({column}::halfvec({dims})) halfvec_{metric}_ops"
    _, seconds = harness.timed(
        db.connection.execute, f"CREATE INDEX {index} ON {table} USING hnsw ({key})"
    )
    harness.settle(db, table)
    return Build(seconds, megabytes(db, index))


def insert_ms(conn: Connection, table: str, rows: NDArray[np.float32]) -> float:
    """The median time of an INSERT of one row. The rows are rolled back."""
    statement, times = f"INSERT INTO {table} (id, embedding) VALUES (%b, %b)", []
    with conn.transaction(force_rollback=True):
        for number, row in enumerate(rows[-ROWS_TO_INSERT:], start=10**9):
            times.append(harness.timed(conn.execute, statement, (number, row))[1])
    return 1000 * float(np.median(times))
