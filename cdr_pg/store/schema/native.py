"""Switching the extension cdr_native on and off in a database."""

import logging
from collections.abc import Iterator

from cdr_pg.errors import ConflictError
from cdr_pg.store.connection.session import Session
from cdr_pg.store.results import Finding

_DEPENDENT_OBJECTS = "2BP01"
_GET_IT = (
    "run `make -C native install` on the server, or for an embedded folder install make and a C"
    " compiler, and open the folder again"
)
# One statement that creates or updates the extension. Indexes that exist stay as they are.
ADD_SCRIPT = f"""
DO $native$
BEGIN
    IF NOT EXISTS (SELECT FROM pg_available_extensions WHERE name = 'cdr_native') THEN
        RAISE feature_not_supported USING MESSAGE =
            'this server lacks cdr_native, and all else works without it; {_GET_IT}';
    ELSIF NOT EXISTS (SELECT FROM pg_extension WHERE extname = 'cdr_native') THEN
        EXECUTE 'CREATE EXTENSION cdr_native SCHEMA '
            || (SELECT extnamespace::regnamespace FROM pg_extension WHERE extname = 'vector');
    ELSIF (SELECT installed_version <> default_version FROM pg_available_extensions
           WHERE name = 'cdr_native') THEN
        ALTER EXTENSION cdr_native UPDATE;
    END IF;
EXCEPTION WHEN insufficient_privilege THEN
    RAISE feature_not_supported USING MESSAGE =
        'only a superuser can install cdr_native; all else works without it';
END $native$;
"""
_STATE = """
SELECT EXISTS (SELECT FROM pg_available_extensions WHERE name = 'cdr_native'),
    EXISTS (SELECT FROM pg_extension WHERE extname = 'cdr_native')
"""
# The indexes that name any part of the extension, but not those of single partitions.
_INDEXES = """
SELECT c.oid FROM pg_extension e
JOIN pg_depend part ON (part.refclassid, part.refobjid) = (e.tableoid, e.oid) AND part.deptype = 'e'
JOIN pg_depend use ON (use.refclassid, use.refobjid) = (part.classid, part.objid)
JOIN pg_class c ON (c.tableoid, c.oid) = (use.classid, use.objid)
WHERE e.extname = 'cdr_native' AND c.relkind IN ('i', 'I') AND NOT c.relispartition
"""
# A restore without the library leaves an index of ours incomplete, or only its record.
_OUR_INDEXES = f"""
SELECT cdr._qualified(table_name), column_name, m, ef_construction, source, dims,
    nullif(compact, false),
    CASE WHEN source <> 'sketches' AND (table_name, column_name) NOT IN (
        SELECT table_name, name FROM cdr.spaces) THEN fields::text END
FROM cdr.indexes WHERE NOT valid OR members::oid[] && ARRAY({_INDEXES})
"""
_LOST_INDEXES = """
SELECT format('SELECT cdr.create_index(%s)', arguments)
FROM cdr._tables_in_use() AS t (name), cdr._dropped_indexes(t.name)
"""
_OTHER_INDEXES = f"""
SELECT oid::regclass::text, pg_get_indexdef(oid) FROM pg_class WHERE oid IN ({_INDEXES})
"""
_CREATE_INDEX = """
SELECT cdr.create_index($1::regclass, $2, m => $3::integer, ef_construction => $4::integer,
    source => $5, dims => $6::integer, compact => $7, fields => $8::json)
"""

_log = logging.getLogger("cdr_pg")


def state(session: Session) -> tuple[bool, bool]:
    """Whether the server has the extension, and whether this database does."""
    [(available, installed)] = session.read(_STATE)
    return available, installed


def remove(session: Session) -> None:
    """Drops the extension, and builds our indexes again without it. Its library is not needed."""
    ours = session.rows(_OUR_INDEXES)
    for table, name, *_ in ours:
        session.rows("SELECT cdr.drop_index($1::regclass, $2)", table, name)
    others = session.rows(_OTHER_INDEXES)
    for name, _ in others:
        session.rows(f"DROP INDEX {name}")
    try:
        session.rows("DROP EXTENSION IF EXISTS cdr_native")
    except ConflictError as error:
        if error.sqlstate != _DEPENDENT_OBJECTS:
            raise
        detail = error.__cause__.diag.message_detail  # type: ignore[union-attr]
        raise ConflictError(f"cdr_native is still needed; drop these first: {detail}") from None
    for settings in ours:
        session.rows(_CREATE_INDEX, *settings)
    for (statement,) in session.rows(_LOST_INDEXES):
        session.rows(statement)
    for _, definition in others:
        _log.warning("dropped an index that only `<@>` can use: %s", definition)


def findings(session: Session, *, is_folder: bool) -> Iterator[Finding]:
    """Another server may be unable to take C at all, so there its absence is no fault."""
    available, installed = state(session)
    if available:
        return
    if installed:
        yield Finding(
            "cdr_native",
            "this database uses it, but the server lacks its library, so tables with a native"
            f" index refuse writes{_why_not_built() if is_folder else ''}",
            f"cdr-pg install --portable; or, to keep it, {_GET_IT}",
        )
    elif is_folder:
        yield Finding(
            "cdr_native",
            "the server lacks it, so there is no `<@>`, and indexes are portable ones, which are"
            f" larger and slower{_why_not_built()}",
            "install make and a C compiler, open the folder again, and run cdr-pg install --native",
        )


def _why_not_built() -> str:
    from cdr_pg.store.embedded import binaries  # which needs a POSIX system

    reason = binaries.why_not_native()
    return f" ({reason})" if reason else ""
