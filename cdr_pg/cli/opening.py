"""Opening the database, and the column or space that the arguments name."""

from argparse import Namespace
from contextlib import suppress
from typing import Any

from cdr_pg.errors import InvalidInputError, NotFoundError
from cdr_pg.store import values
from cdr_pg.store.connection.session import check_name, quote
from cdr_pg.store.connection.target import as_folder
from cdr_pg.store.database import Database, connect
from cdr_pg.store.search.searchable import Searchable

# All that the role can search. A column is `prepared` if cdr_pg has been told of it.
SEARCHABLES = """
WITH prepared (relation, name) AS (
    SELECT table_name, column_name::text FROM cdr.attachments
    UNION SELECT table_name, column_name::text FROM cdr.indexes
    UNION SELECT table_name, name FROM cdr.spaces
), sketches (relation, name) AS (
    SELECT relation, unnest(ARRAY[re::text, im::text]) FROM cdr._attachments
), vectors (relation, name) AS (
    SELECT attrelid::regclass, attname::text
    FROM pg_attribute JOIN pg_type t ON t.oid = atttypid
    WHERE typname IN ('vector', 'halfvec', 'sparsevec', '_float4') AND NOT attisdropped
    EXCEPT TABLE sketches
)
SELECT relation, nspname::text AS schema, relname::text, name, relkind,
    pg_table_is_visible(relation) AS visible, (relation, name) IN (TABLE prepared) AS prepared
FROM (TABLE prepared UNION TABLE vectors) AS found
JOIN pg_class c ON c.oid = relation JOIN pg_namespace n ON n.oid = relnamespace
WHERE relkind IN ('r', 'p', 'm', 'v', 'f') AND nspname NOT IN ('cdr', 'pg_catalog')
    AND has_schema_privilege(n.oid, 'USAGE') AND has_table_privilege(c.oid, 'SELECT')
"""


def existing_database(options: Namespace) -> Database:
    """A mistyped folder must not become a new, empty database."""
    folder = as_folder(options.db)
    if folder is not None and not (folder.expanduser() / "pgdata").exists():
        raise NotFoundError(f"there is no database in {folder}; `load` or `install` creates one")
    return connect(options.db)


def target(db: Database, options: Namespace) -> Searchable:
    """The collection NAME, or what --column names in table NAME, or that table's only choice."""
    fields, key = getattr(options, "fields", None), getattr(options, "key", None) or None
    plain = not (options.column or options.schema or fields or key)
    if plain and options.name in db.list_collections():
        return db.collection(options.name)
    keyless = "SELECT relkind IN ('v', 'f') FROM pg_class WHERE oid = to_regclass($1)"
    table = quote(options.schema, check_name("table", options.name))
    if not key and db._session.value(keyless, table):
        raise InvalidInputError(
            f"{options.name} is a view or a foreign table; to search it, name its key with --key"
        )
    column = options.column or _only_choice(db, options)
    return db.column(options.name, column, schema=options.schema, fields=fields, key=key)


def _only_choice(db: Database, options: Namespace) -> str:
    found = db._session.rows(
        f"SELECT name, prepared FROM ({SEARCHABLES}) AS s"
        " WHERE relation = to_regclass($1) ORDER BY 1",
        quote(options.schema, check_name("table", options.name)),
    )
    if not found:
        raise NotFoundError(
            f'collection "{options.name}" does not exist, nor does a table of that name '
            "with a vector column or a space"
        )
    names = [name for name, prepared in found if prepared] or [name for name, _ in found]
    if options.schema and "embedding" in names:
        return "embedding"
    if len(names) > 1:
        raise InvalidInputError(f'"{options.name}" has {", ".join(names)}; pick one with --column')
    return str(names[0])


def row_id(target: Searchable, text: str) -> Any:
    """An id as it was typed. Commas part the values of a key of several columns."""
    kinds = list(target._table.key_types.values())
    parts: list[Any] = list(text.split(",", len(kinds) - 1)) if kinds else [text]
    for position, kind in enumerate(kinds[: len(parts)]):
        if values.SUPPORTED_ID_TYPES.get(kind) is int:
            with suppress(ValueError):
                parts[position] = int(parts[position])
    return parts[0] if len(parts) == 1 else tuple(parts)
