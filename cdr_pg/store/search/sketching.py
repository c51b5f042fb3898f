"""Filling in sketches, and moving them to another matrix, while the table stays in use."""

from cdr_pg.sketch.matrix import Matrix
from cdr_pg.store.connection.session import Session
from cdr_pg.store.results import OnProgress, Progress
from cdr_pg.store.schema import registry
from cdr_pg.store.search import indexing
from cdr_pg.store.search.options import given

_BATCH_ROWS = 1000


def backfill(
    session: Session,
    table: str,
    name: str,
    batch_rows: int,
    recheck: bool,
    progress: OnProgress | None,
) -> int:
    session.require_autocommit("a backfill")
    count = "SELECT cdr._as_owner($1::regclass, 'SELECT count(*) FROM ' || $2)::bigint"
    total = session.value(count, table, table) if progress else 0
    resume: list[str] | None = []
    visited = updated = 0
    while resume is not None:
        [(resume, read, written)] = session.rows(
            "SELECT * FROM cdr._backfill_batch($1::regclass, $2, $3::integer, $4, $5::text[])",
            *(table, name, batch_rows, recheck, resume),
        )
        visited, updated = visited + read, updated + written
        if progress:
            progress(Progress("sketching", visited, max(total, visited)))
    return updated


def move(
    session: Session, table: str, name: str, matrix: Matrix, progress: OnProgress | None
) -> None:
    session.require_autocommit("a move")
    with session.transaction():
        session.rows(registry.create_matrix_statement(matrix))
        session.rows("SELECT cdr.start_move($1::regclass, $2, $3)", table, name, matrix.name)
    backfill(session, table, name, _BATCH_ROWS, False, progress)
    # An index on the originals outlives the move.
    for m, ef_construction in session.rows(
        "SELECT m, ef_construction FROM cdr.indexes WHERE table_name = $1::regclass"
        " AND column_name = $2 AND valid AND source = 'sketches' LIMIT 1",
        *(table, name),
    ):
        settings = given(
            table_name=("regclass", table),
            column_name=("text", name),
            m=("integer", m),
            ef_construction=("integer", ef_construction),
        )
        indexing.build(session, settings, True, progress)
    session.write("SELECT cdr.finish_move($1::regclass, $2)", table, name)
