"""Building an index while reporting how far it has come."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psycopg

from cdr_pg.errors import ServerError
from cdr_pg.store.connection.session import Session
from cdr_pg.store.connection.target import open_connection
from cdr_pg.store.results import OnProgress, Progress

_POLL_SECONDS = 0.2
_PROGRESS = """
SELECT phase, tuples_done FROM pg_stat_progress_create_index
WHERE datname = current_database() AND relid = ANY (%s::oid[])
"""


@contextmanager
def watching_build(session: Session, table: str, report: OnProgress | None) -> Iterator[None]:
    """The building connection is busy, so a second one reads the progress view."""
    if report is None:
        yield
        return
    [(relations, total)] = session.rows(
        "SELECT array_agg(oid), nullif(sum(greatest(reltuples, 0)) FILTER (WHERE relkind = 'r'), 0)"
        " FROM pg_class WHERE oid = $1::regclass"
        " OR oid IN (SELECT relid FROM pg_partition_tree($1::regclass))",
        table,
    )
    info = session.connection.info
    dsn, password = info.dsn, info.password or None
    finished = threading.Event()

    def poll() -> None:
        # Progress is a courtesy: the build goes on without it.
        with suppress(ServerError, psycopg.Error), open_connection(dsn, password=password) as other:
            while not finished.wait(_POLL_SECONDS):
                row = other.execute(_PROGRESS, [relations], prepare=False).fetchone()
                if row:
                    report(Progress(row[0], row[1], total and max(int(total), row[1])))
                else:
                    report(Progress("measuring the data", 0, None))

    report(Progress("measuring the data", 0, None))
    watcher = threading.Thread(target=poll, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        finished.set()
        watcher.join()
