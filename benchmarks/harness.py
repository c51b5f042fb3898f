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
}


@contextmanager
def server() -> Iterator[cdr_pg.Database]:
    with tempfile.TemporaryDirectory() as folder:
        with cdr_pg.connect(Path(folder)) as db:
            for name, value in SETTINGS.items():
                db.connection.execute(f"ALTER SYSTEM SET {name} = '{value}'")
        with cdr_pg.connect(Path(folder)) as db:
            register_vector(db.connection)
            yield db


def timed(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    result = work(*arguments)
    return result, time.perf_counter() - start


def value(db: cdr_pg.Database, statement: str, *params: Any) -> Any:
    return db.connection.execute(statement, params or None).fetchone()[0]


def settle(db: cdr_pg.Database) -> None:
    """Finish background work, so that it does not land in a measurement."""
    db.connection.execute("VACUUM ANALYZE")
    db.connection.execute("CHECKPOINT")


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


def write_report(name: str, *parts: str) -> None:
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / name).write_text("\n\n".join(parts) + "\n")
    print(f"Wrote {RESULTS / name}")
