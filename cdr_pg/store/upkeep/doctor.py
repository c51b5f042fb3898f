"""Looking for what has gone wrong in a database. It only reads.

A table's rows are read with no more rights than its owner has; see sql/schema/owners.sql.
"""

import json
import shlex
from collections.abc import Iterator

from cdr_pg.embedding.digests import digest_column
from cdr_pg.errors import Error, SchemaError
from cdr_pg.store.connection.session import Session, literal
from cdr_pg.store.results import Finding
from cdr_pg.store.schema import installation, registry
from cdr_pg.store.search.space_embedding import Due

UNCHECKED = "could not be checked"
_IMPOSTORS = """
SELECT problem, remedy FROM cdr._impostors
WHERE is_beside_pgvector OR schema OPERATOR(pg_catalog.=) ANY (pg_catalog.current_schemas(false))
"""
_TABLES = """
SELECT cdr._qualified(oid), oid FROM pg_catalog.pg_class
WHERE NOT pg_is_other_temp_schema(relnamespace) AND has_schema_privilege(relnamespace, 'USAGE')
    AND has_any_column_privilege(oid, 'SELECT') AND oid IN (SELECT cdr._tables_in_use())
ORDER BY 1
"""
_NAMES = """
SELECT DISTINCT column_name FROM {view}
WHERE table_name = $1::oid AND has_table_privilege(table_name, 'SELECT') ORDER BY 1
"""
_EMBEDDED_FIELDS = """
SELECT nspname::text, relname::text, name, key, value::text,
    to_json(ARRAY(SELECT attname FROM pg_catalog.pg_attribute WHERE attrelid = $1::oid))::text
FROM cdr.spaces, json_each(fields), pg_catalog.pg_class AS c, pg_catalog.pg_namespace AS n
WHERE table_name = $1::oid AND c.oid = $1::oid AND n.oid = relnamespace
    AND value ->> 'model' <> '' AND value ->> 'of' <> '' AND has_table_privilege(c.oid, 'SELECT')
ORDER BY name, key
"""
_AS_OWNER = """
SELECT $3 || name, problem, remedy
FROM json_to_recordset(cdr._as_owner($1::oid, $2, read_only => true)::json)
    AS found (name text, problem text, remedy text)
"""


def examine(session: Session, thorough: bool) -> Iterator[Finding]:
    if installation.is_outdated(session):
        problem = "is out of date" if installation.installed(session) else "is not installed"
        yield Finding("schema cdr", problem, "cdr-pg install")
        return
    if found := impostors(session):
        yield from found
        return
    installation.require(session)
    yield from _check(session, "pgvector", "SELECT problem, remedy FROM cdr._pgvector_findings()")
    yield from _matrices(session)
    yield from _check(session, "matrices", "SELECT * FROM cdr._lost_matrix_findings()")
    for table, oid in tables(session):
        yield from of_table(session, table, oid, thorough, with_texts=True)


def impostors(session: Session) -> list[Finding]:
    """Overloads of lesser roles that any further statement might call."""
    return [Finding("search_path", *row) for row in session.read(_IMPOSTORS)]


def tables(session: Session) -> list[tuple[str, int]]:
    """The quoted name and the oid of each table of ours that the caller may read."""
    return session.read(_TABLES)


def of_table(
    session: Session, table: str, oid: int, thorough: bool, *, with_texts: bool = False
) -> list[Finding]:
    """The subject of a finding is the table, or the table, a dot and a column or a space.

    `with_texts` also reads every text that a model embeds.
    """

    def as_owner(subject: str, findings: str) -> list[Finding]:
        statement = f"SELECT json_agg(found) FROM (SELECT {findings}) AS found"
        return _check(session, subject, _AS_OWNER, oid, statement, f"{table}.")

    def of_each(view: str, call: str, but: set[str]) -> Iterator[Finding]:
        for (name,) in _read(session, _NAMES.format(view=view), oid):
            if f"{table}.{name}" not in but:
                source = call.format(table=oid, name=literal(name))
                yield from as_owner(f"{table}.{name}", f"{literal(name)} AS name, * FROM {source}")

    strays = "SELECT min(problem), remedy FROM cdr._strays($1::oid) GROUP BY remedy ORDER BY remedy"
    # Reading the table would run code that those roles control.
    if found := _check(session, table, strays, oid):
        return found
    dropped = (
        "SELECT concat_ws('.', $2::text, name), problem, remedy FROM cdr._record_findings($1::oid)"
    )
    found = _check(session, table, dropped, oid, table)
    try:
        of_sketches = f"cdr._attachment_findings({{table}}, {{name}}, {thorough})"
        found += of_each("cdr.attachments", of_sketches, set())
        found += as_owner(table, f"* FROM cdr._space_findings({oid})")
        # A new fit rebuilds the index, so what the old one does to it is no finding of its own.
        refitted = {each.subject for each in found if "cdr.refit_space" in each.remedy}
        found += of_each("cdr.indexes", "cdr._index_findings({table}, {name})", refitted)
        for row in _read(session, _EMBEDDED_FIELDS, oid) if with_texts else ():
            found += as_owner(table, _unembedded(table, row))
    except Error as error:
        found.append(_failure(table, error))
    return found


def _unembedded(table: str, embedded_field: tuple[str, ...]) -> str:
    """SQL for a finding, if some rows' vectors are not those of their texts."""
    schema, own_name, space, field, spelled, columns = embedded_field
    declared = json.loads(spelled)
    due = Due.of(declared, has_digests=digest_column(declared["column"]) in json.loads(columns))
    problem = f'field "{field}" has texts that are new or have changed, and are not embedded: '
    remedy = shlex.join(["cdr-pg", "embed", own_name, "--schema", schema, "--column", space])
    return (
        f"{literal(space)} AS name, concat({literal(problem)}, count(*)) AS problem,"
        f" {literal(remedy)} AS remedy FROM {table} WHERE {due.test} HAVING count(*) > 0"
    )


def _read(session: Session, statement: str, *params: object) -> list[tuple[str, ...]]:
    """Nothing is kept, and a failure leaves the user's transaction usable."""
    with session.transaction(roll_back=True):
        return session.rows(statement, *params)


def _failure(subject: str, error: Error) -> Finding:
    return Finding(subject, f"{UNCHECKED}: {error}", "correct that, and run this again")


def _check(session: Session, subject: str, statement: str, *params: object) -> list[Finding]:
    """Each row is a problem and its remedy, after a subject of its own if it has one.

    A check that fails is itself a finding, and does not stop the others.
    """
    try:
        return [Finding(*(subject, *row)[-3:]) for row in _read(session, statement, *params)]
    except Error as error:
        return [_failure(subject, error)]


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
