"""Finding what a name stands for, and making its reader."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from cdr_pg.errors import ConflictError, InvalidInputError, NotFoundError
from cdr_pg.sketch.matrix import Matrix
from cdr_pg.store import values
from cdr_pg.store.connection.session import check_name, quote
from cdr_pg.store.connection.steps import Steps, read
from cdr_pg.store.schema import registry
from cdr_pg.store.search.column_reader import ColumnReader, fields_json
from cdr_pg.store.search.reader import Reader, Run
from cdr_pg.store.search.space_reader import SpaceReader
from cdr_pg.store.search.table import Table, describe

# A collection's vector column.
COLUMN = "embedding"

# A collection is recognised by its shape, so there is no list that could go out of date. Without
# sketches, the constraint on its metadata tells it from a user's table of the same shape. So does
# the comment on its column, which outlives tools that drop the constraints they do not know.
_COLLECTIONS = """
SELECT c.relname FROM pg_class c
WHERE c.oid IN (
        SELECT table_name FROM cdr.attachments WHERE column_name = 'embedding'
        UNION ALL
        SELECT conrelid FROM pg_constraint JOIN pg_attribute ON attrelid = conrelid
        WHERE conname = 'metadata_nesting' AND coninhcount = 0 AND attname = 'embedding'
        UNION ALL
        SELECT objoid FROM pg_description JOIN pg_class ON oid = objoid AND NOT relispartition
        WHERE classoid = 'pg_class'::regclass AND objsubid > 0 AND description ^@ '{"cdr_dims"')
    AND pg_table_is_visible(c.oid)
    AND EXISTS (
        SELECT FROM pg_constraint
        JOIN pg_attribute ON attrelid = conrelid AND conkey = ARRAY[attnum]
        JOIN pg_type t ON t.oid = atttypid
        WHERE conrelid = c.oid AND contype = 'p' AND attname = 'id' AND typname = ANY ($1))
    AND EXISTS (
        SELECT FROM pg_attribute
        WHERE attrelid = c.oid AND attname = 'metadata' AND atttypid = 'jsonb'::regtype)
ORDER BY 1
"""
# What no matrix records for a collection without sketches is kept in its column's comment.
_COMMENT = """
SELECT col_description(attrelid, attnum) FROM pg_attribute
WHERE attrelid = $1::regclass AND attname = 'embedding'
"""
_DEFINITION = """
SELECT fields::text, scales::text FROM cdr.spaces
WHERE name = $2
    AND (table_name = $1::regclass OR table_name IN (SELECT pg_partition_ancestors($1::regclass)))
"""


def table_name(schema: str | None, table: str) -> str:
    """Checked and quoted."""
    if schema is not None:
        check_name("schema", schema)
    return quote(schema, check_name("table", table))


def check_fields(table: Table, name: str, fields: Mapping[str, int] | None) -> None:
    """The fields that a user names must not contradict the database's."""
    if table.is_space and fields is not None:
        raise InvalidInputError(f'"{name}" is a space, which names its own fields')
    if fields and table.fields and fields_json(fields) != fields_json(table.fields):
        raise ConflictError(
            f'column "{name}" already has the fields {table.fields}, from its index or matrix'
        )


def column_or_space(
    table: Table, name: str, run: Run | None, fields: Mapping[str, int] | None = None
) -> Steps[Reader]:
    check_fields(table, name, fields)
    return space(table, name, run) if table.is_space else column(table, name, run, fields)


def column(
    table: Table, name: str, run: Run | None, fields: Mapping[str, int] | None
) -> Steps[ColumnReader]:
    return ColumnReader(table, name, (yield from _matrix(table)), run, fields)


def space(table: Table, name: str, run: Run | None) -> Steps[SpaceReader]:
    rows = yield from read(_DEFINITION, table.name, name)
    if not rows:
        raise NotFoundError(f'{table.name} has no space "{name}"')
    fields, scales = (json.loads(text or "{}") for text in rows[0])
    definition = {
        field: {**declared, "scale": scales.get(field) or declared.get("scale")}
        for field, declared in fields.items()
    }
    return SpaceReader(table, name, (yield from _matrix(table)), run, definition)


def collection_names() -> Steps[list[str]]:
    rows = yield from read(_COLLECTIONS, sorted(values.SUPPORTED_ID_TYPES))
    return [name for (name,) in rows]


def collection_table(name: str) -> Steps[Table]:
    if name not in (yield from collection_names()):
        raise NotFoundError(f'collection "{name}" does not exist')
    return (yield from describe(quote(name), COLUMN))


def collection(table: Table, run: Run | None) -> Steps[ColumnReader]:
    record = yield from _recorded(table)
    if not table.has_fixed_width and record.get("cdr_dims"):
        table = replace(table, dims=record["cdr_dims"], has_fixed_width=True)
    fields = None if table.fields else record.get("cdr_fields")
    reader = yield from column(table, COLUMN, run, fields)
    reader.filters_metadata_first = True
    return reader


def _recorded(table: Table) -> Steps[dict[str, Any]]:
    rows = yield from read(_COMMENT, table.name)
    try:
        record = json.loads(rows[0][0]) if rows and rows[0][0] else {}
    except ValueError:
        return {}
    return record if isinstance(record, dict) else {}


def _matrix(table: Table) -> Steps[Matrix | None]:
    return (yield from registry.find_matrix(table.matrix)) if table.matrix else None
