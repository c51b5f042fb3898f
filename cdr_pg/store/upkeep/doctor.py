"""Looking for what has gone wrong in a database. It only reads."""

from collections.abc import Iterator

from cdr_pg.errors import Error, SchemaError
from cdr_pg.store.connection.session import Session
from cdr_pg.store.results import Finding
from cdr_pg.store.schema import installation, registry

_READABLE = """
SELECT DISTINCT cdr._qualified(table_name), column_name FROM {view}
WHERE has_schema_privilege(cdr._schema_of(table_name), 'USAGE')
    AND has_table_privilege(table_name, 'SELECT')
"""
_OF_SKETCHES = "SELECT problem, remedy FROM cdr._attachment_findings($1::regclass, $2, $3)"
_OF_INDEX = "SELECT problem, remedy FROM cdr._index_findings($1::regclass, $2)"
_OF_SPACES = """
SELECT cdr._qualified(table_name) || '.' || name, problem, remedy FROM cdr._space_findings()
"""


def examine(session: Session, thorough: bool) -> Iterator[Finding]:
    if installation.is_outdated(session):
        problem = "is out of date" if installation.installed(session) else "is not installed"
        yield Finding("schema cdr", problem, "cdr-pg install")
        return
    installation.require(session)
    yield from _check(session, "pgvector", "SELECT problem, remedy FROM cdr._pgvector_findings()")
    yield from _matrices(session)
    yield from _check(session, "matrices", "SELECT * FROM cdr._lost_matrix_findings()")
    for table, name in sorted(session.read(_READABLE.format(view="cdr.attachments"))):
        yield from _check(session, f"{table}.{name}", _OF_SKETCHES, table, name, thorough)
    of_spaces = _check(session, "spaces", _OF_SPACES)
    yield from of_spaces
    # A new fit rebuilds the index, so what the old one does to the index is no finding of its own.
    refitted = {found.subject for found in of_spaces if "cdr.refit_space" in found.remedy}
    for table, name in sorted(session.read(_READABLE.format(view="cdr.indexes"))):
        if f"{table}.{name}" not in refitted:
            yield from _check(session, f"{table}.{name}", _OF_INDEX, table, name)


def _check(session: Session, subject: str, statement: str, *params: object) -> list[Finding]:
    """Each row is a problem and its remedy, after a subject of its own if it has one.

    A check that fails is itself a finding, and does not stop the others.
    """
    try:
        with session.transaction():
            return [Finding(*(subject, *row)[-3:]) for row in session.rows(statement, *params)]
    except Error as error:
        return [
            Finding(subject, f"could not be checked: {error}", "correct that, and run this again")
        ]


def _matrices(session: Session) -> Iterator[Finding]:
    for name, intact in session.rows(
        "SELECT name, cdr._checksum(cdr._matrix(name)) = checksum"
        " FROM (SELECT name, checksum FROM cdr._matrices OFFSET 0) AS m ORDER BY name"
    ):
        try:
            registry.read_matrix(session, name)
        except (SchemaError, ValueError):
            intact = False
        if not intact:
            yield Finding(
                f'matrix "{name}"',
                "its checksum does not match its definition or its entries",
                "restore cdr._matrices from a backup, or move its columns to a new matrix",
            )
