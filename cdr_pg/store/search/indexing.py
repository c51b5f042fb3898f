"""Building an index while reporting how far it has come."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psycopg

from cdr_pg.errors import ServerError
from cdr_pg.store.connection.session import Session
from cdr_pg.store.connection.target import open_connection
from cdr_pg.store.results import OnProgress, Progress
from cdr_pg.store.schema import notices
from cdr_pg.store.search.options import Arguments, call

# The SQLSTATE with which `cdr.create_index` refuses vectors that no index holds.
TOO_WIDE = "54000"
_POLL_SECONDS = 0.2
_PROGRESS = """
SELECT phase, tuples_done FROM pg_stat_progress_create_index
WHERE datname = current_database() AND relid = ANY (%s::oid[])
"""


def build(
    session: Session, arguments: Arguments, concurrently: bool, progress: OnProgress | None
) -> None:
    """`arguments` are those of `cdr.create_index`."""
    if concurrently:
        session.require_autocommit("a concurrent build")
    function, params = call("index_statements" if concurrently else "create_index", arguments)
    with (
        _watching_build(session, arguments["table_name"][1], progress),
        notices.logged(session, "NOTICE", "WARNING"),
    ):
        if not concurrently:
            session.write(f"SELECT {function}", *params)
            return
        for (step,) in session.rows(f"SELECT {function}", *params):
            session.rows(step)


@contextmanager
def _watching_build(session: Session, table: str, report: OnProgress | None) -> Iterator[None]:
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
    with session.hold() as connection:
        dsn, password = connection.info.dsn, connection.info.password or None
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
