"""A tuned scratch server, timing, and report files."""

import os
import platform
import re
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import psycopg
from pgvector.psycopg import register_vector

import cdr_pg

RESULTS = Path(__file__).parent.parent / "docs" / "results"
# Every table fits in memory, and every query runs in one process.
SETTINGS = {
    "shared_buffers": "6GB",
    "maintenance_work_mem": "4GB",
    "max_wal_size": "16GB",
    "max_parallel_workers_per_gather": "0",
    "autovacuum": "off",
    "jit": "off",
    # The connection then loads pages itself, and has them mapped before any timing starts.
    "io_method": "sync",
}


@contextmanager
def server(**settings: str) -> Iterator[cdr_pg.Database]:
    with tempfile.TemporaryDirectory() as folder:
        with cdr_pg.connect(Path(folder)) as db:
            for name, value in (SETTINGS | settings).items():
                db.connection.execute(f"ALTER SYSTEM SET {name} = '{value}'")
        with cdr_pg.connect(Path(folder)) as db:
            prepare(db)
            yield db


def prepare(db: cdr_pg.Database) -> None:
    register_vector(db.connection)
    db.connection.prepared_max = None
    for extension in ("cube", "pg_prewarm"):
        db.connection.execute(f"CREATE EXTENSION IF NOT EXISTS {extension}")


@contextmanager
def second_client(db: cdr_pg.Database) -> Iterator[psycopg.Connection[Any]]:
    with psycopg.connect(db.dsn, autocommit=True) as conn:
        register_vector(conn)
        yield conn


def timed(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    result = work(*arguments)
    return result, time.perf_counter() - start


def value(db: cdr_pg.Database, statement: str, *params: Any) -> Any:
    return db.connection.execute(statement, params or None).fetchone()[0]


def settle(db: cdr_pg.Database, table: str) -> None:
    """Finish background work, and read the table, its TOAST table and its indexes into memory."""
    db.connection.execute(f"VACUUM ANALYZE {table}")
    db.connection.execute("CHECKPOINT")
    db.connection.execute(
        "SELECT pg_prewarm(part) FROM pg_class t, unnest(ARRAY[t.oid, t.reltoastrelid]"
        " || ARRAY(SELECT indexrelid FROM pg_index WHERE indrelid = t.oid)) AS part"
        " WHERE t.oid = %s::regclass AND part <> 0",
        [table],
    )


def machine(db: cdr_pg.Database) -> str:
    cpuinfo = Path("/proc/cpuinfo")
    model = cpuinfo.exists() and re.search(r"model name\s*: (.*)", cpuinfo.read_text())
    pgvector = value(db, "SELECT extversion FROM pg_extension WHERE extname = 'vector'")
    return (
        f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores; "
        f"PostgreSQL {value(db, 'SHOW server_version')}, pgvector {pgvector}"
    )


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def write_report(name: str, *parts: str, folder: Path = RESULTS) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    (folder / name).write_text("\n\n".join(parts) + "\n")
    print(f"Wrote {folder / name}", flush=True)
