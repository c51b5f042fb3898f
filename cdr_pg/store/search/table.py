"""What the catalogs say about one attached column."""

import uuid
from dataclasses import dataclass
from typing import Any

from cdr_pg.store.connection.session import Session

_DESCRIBE = """
SELECT cdr._qualified(a.relation), a.matrix, a.tag,
    quote_ident(a.source), quote_ident(a.re), quote_ident(a.im),
    (SELECT typname FROM pg_attribute JOIN pg_type t ON t.oid = atttypid
     WHERE attrelid = a.relation AND attname = a.source),
    (SELECT coalesce(
        json_object_agg(attname, typname ORDER BY array_position(conkey, attnum)), '{}')
     FROM pg_constraint JOIN pg_attribute ON attrelid = conrelid AND attnum = ANY (conkey)
     JOIN pg_type t ON t.oid = atttypid
     WHERE conrelid = a.relation AND contype = 'p'),
    (SELECT extnamespace::regnamespace::text FROM pg_extension WHERE extname = 'vector')
FROM cdr._attachment($1::regclass, $2) AS a
"""
# A domain counts as the type that it rests on.
_COLUMNS = """
WITH RECURSIVE typed (number, name, type) AS (
    SELECT attnum, attname, atttypid FROM pg_attribute
    WHERE attrelid = $1::regclass AND attnum > 0 AND NOT attisdropped
    UNION ALL
    SELECT number, name, typbasetype FROM typed JOIN pg_type t ON t.oid = type WHERE typtype = 'd')
SELECT name::text, typname::text, typcategory::text, CASE
    WHEN typnamespace = 'pg_catalog'::regnamespace THEN format_type(type, -1)
    ELSE format('%s.%I', typnamespace::regnamespace, typname) END
FROM typed JOIN pg_type t ON t.oid = type WHERE typtype <> 'd' ORDER BY number
"""
_VECTOR_TYPES = ("vector", "halfvec", "sparsevec", "_float4")


@dataclass(frozen=True)
class ColumnType:
    """`name` and `category` are pg_type's. `sql` has no length, so a cast to it cuts nothing."""

    name: str
    category: str
    sql: str


@dataclass(frozen=True)
class Table:
    """`name`, `source`, `re`, `im` and `vector_schema` are quoted, ready for a statement."""

    name: str
    matrix: str
    tag: str
    source: str | None
    re: str
    im: str
    source_type: str | None
    key_types: dict[str, str]
    vector_schema: str
    columns: dict[str, ColumnType]

    @property
    def has_metadata(self) -> bool:
        return "metadata" in self.columns and self.columns["metadata"].name == "jsonb"

    @property
    def plain_columns(self) -> list[str]:
        return [name for name, kind in self.columns.items() if kind.name not in _VECTOR_TYPES]

    def key(self, data: dict[str, Any]) -> Any:
        """A row's primary key from its JSON form; a tuple if it has several columns."""
        parts = tuple(
            uuid.UUID(data[name]) if type_name == "uuid" else data[name]
            for name, type_name in self.key_types.items()
        )
        return parts[0] if len(parts) == 1 else parts

    def as_bytes(self, column: str, type_name: str) -> str:
        """An expression for a vector's binary form, which no adapter of the user's will touch."""
        send = "array_send" if type_name == "_float4" else f"{self.vector_schema}.{type_name}_send"
        return f"{send}({column})"


def describe(session: Session, table: str, column: str) -> Table:
    [described] = session.write(_DESCRIBE, table, column)
    columns = {name: ColumnType(*kind) for name, *kind in session.rows(_COLUMNS, table)}
    parts: list[Any] = [*described, columns]
    return Table(*parts)
