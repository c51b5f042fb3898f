"""What the catalogs say about a table, and about the column or space that is searched in it."""

import json
import re
import uuid
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any, TypeAlias

from cdr_pg.errors import ConflictError, InvalidInputError
from cdr_pg.sketch import inputs
from cdr_pg.store import values
from cdr_pg.store.connection.session import check_name, quote
from cdr_pg.store.connection.steps import Steps, read

# The names of the column or columns that tell a view's rows apart.
Key: TypeAlias = str | Sequence[str] | None

_DESCRIBE = """
SELECT cdr._qualified($1::regclass), kind = 'space', dims, fields, column_type, key_columns,
    EXISTS (SELECT FROM pg_attribute
            WHERE attrelid = $1::regclass AND attname::text = $2 AND atttypmod > 0),
    (SELECT extnamespace::regnamespace::text FROM pg_extension WHERE extname = 'vector'),
    relname::text, relkind IN ('v', 'f')
FROM cdr._describe($1::regclass, $2), pg_class WHERE pg_class.oid = $1::regclass
"""
_SKETCHES = """
SELECT a.matrix, a.tag, quote_ident(a.re), quote_ident(a.im)
FROM cdr._attachment($1::regclass, $2) AS a
"""
# A domain counts as the type that it rests on. Only a base type has operators of its own, and an
# array's equality is that of its items.
_COLUMNS = """
WITH RECURSIVE typed (number, name, declared, type) AS (
    SELECT attnum, attname, atttypid, atttypid FROM pg_attribute
    WHERE attrelid = $1::regclass AND attnum > 0 AND NOT attisdropped
    UNION ALL
    SELECT number, name, declared, typbasetype
    FROM typed JOIN pg_type t ON t.oid = type WHERE typtype = 'd')
SELECT name::text, typname::text, typcategory::text, CASE
        WHEN typnamespace = 'pg_catalog'::regnamespace THEN format_type(type, -1)
        ELSE format('%s.%I', typnamespace::regnamespace, typname) END,
    coalesce(oprnamespace::regnamespace::text, 'pg_catalog'),
    (oprnamespace = 'pg_catalog'::regnamespace AND oprleft = declared) IS TRUE
FROM typed JOIN pg_type t ON t.oid = type
LEFT JOIN pg_operator ON oprname = '=' AND oprnamespace = typnamespace AND oprright = oprleft
    AND oprleft = CASE typcategory WHEN 'A' THEN typelem ELSE type END
    AND (SELECT typtype FROM pg_type WHERE oid = oprleft) = 'b'
WHERE typtype <> 'd' ORDER BY number
"""
_DECODER = json.JSONDecoder()
_VECTOR_TYPES = ("vector", "halfvec", "sparsevec", "_float4")
# Where `Space.embed` notes which text a vector was made of.
_DIGEST_COLUMN = re.compile("cdr_.+_digest")


@dataclass(frozen=True)
class ColumnType:
    """`name` and `category` are pg_type's. `sql` has no length, so a cast to it cuts nothing."""

    name: str
    category: str
    sql: str
    equality_schema: str
    # Whether PostgreSQL has operators for exactly this type, so that no others can be preferred.
    is_built_in: bool

    def operator(self, sign: str) -> str:
        """The type's own, whatever is on the search path or missing from it."""
        schema = "pg_catalog" if self.category == "A" else self.equality_schema
        return sign if self.is_built_in else f"OPERATOR({schema}.{sign})"


@dataclass(frozen=True)
class Table:
    """`name`, `source`, `re`, `im` and `vector_schema` are quoted, ready for a statement."""

    name: str
    own_name: str
    columns: dict[str, ColumnType]
    key_types: dict[str, str]
    # The key that the user named, for a view, whose catalog knows none.
    given_key: list[str]
    vector_schema: str
    # The column or space. Its width is fixed by its type or its matrix, or else may vary by row.
    is_space: bool
    dims: int | None
    has_fixed_width: bool
    fields: dict[str, int]
    # The original vectors, which a space and a column of sketches alone do not have.
    source: str | None
    source_type: str | None
    # The sketches, if there are any.
    matrix: str | None
    tag: str | None
    re: str | None
    im: str | None

    @property
    def keeps_originals(self) -> bool:
        return self.is_space or self.source is not None

    @cached_property
    def has_metadata(self) -> bool:
        return "metadata" in self.columns and self.columns["metadata"].name == "jsonb"

    @cached_property
    def json_columns(self) -> list[str]:
        return [name for name, kind in self.columns.items() if kind.name in ("json", "jsonb")]

    @property
    def plain_columns(self) -> list[str]:
        return [
            name
            for name, kind in self.columns.items()
            if kind.name not in _VECTOR_TYPES and not _DIGEST_COLUMN.fullmatch(name)
        ]

    def read_rows(self, documents: Iterable[str]) -> list[dict[str, Any]]:
        """Rows from their JSON. A numeric key that a float would round is kept as a Decimal."""
        # One document is quicker to read than one for each row.
        text = f"[{','.join(documents)}]"
        rows: list[dict[str, Any]] = _DECODER.raw_decode(text)[0]
        if "numeric" in self.key_types.values():
            for row, exact in zip(rows, json.loads(text, parse_float=Decimal), strict=True):
                for name in self.key_types:
                    if isinstance(row[name], float) and Decimal(str(row[name])) != exact[name]:
                        row[name] = exact[name]
        return rows

    def key(self, data: dict[str, Any]) -> Any:
        """A row's id from its JSON form; a tuple if the key has several columns."""
        if self._plain_key is not None:
            return data[self._plain_key]
        parts = [
            uuid.UUID(data[name]) if type_name == "uuid" else data[name]
            for name, type_name in self.key_types.items()
        ]
        return parts[0] if len(parts) == 1 else tuple(parts)

    @cached_property
    def _plain_key(self) -> str | None:
        """The key's only column, if JSON holds its value as Python wants it."""
        names = list(self.key_types)
        return names[0] if len(names) == 1 and self.key_types[names[0]] != "uuid" else None

    def require_key(self) -> None:
        if not self.key_types:
            raise ConflictError(
                f"table {self.name} has no primary key, nor a unique index on NOT NULL columns"
            )

    def key_values(self, id: Any) -> dict[str, Any]:
        """The reverse of `key`: each key column's value."""
        self.require_key()
        keys = self.key_types
        parts = id if len(keys) > 1 and isinstance(id, tuple) else (id,)
        if len(parts) != len(keys):
            raise InvalidInputError(f"the key of {self.name} has {len(keys)} columns")
        return {
            name: values.checked_id(part, kind)
            if kind in values.SUPPORTED_ID_TYPES
            else inputs.plain(part)
            for (name, kind), part in zip(keys.items(), parts, strict=True)
        }

    def as_bytes(self, column: str, type_name: str) -> str:
        """An expression for a vector's binary form, which no adapter of the user's will touch."""
        if type_name == "_float4":
            return f"array_send(array_replace({column}, NULL, 'NaN'))"
        return f"{self.vector_schema}.{type_name}_send({column})"


def is_sketched(table: str, name: str) -> Steps[bool]:
    found = "SELECT (cdr._find_attachment($1::regclass, $2)).relation IS NOT NULL"
    [(answer,)] = yield from read(found, table, name)
    return bool(answer)


def describe(table: str, name: str, key: Key = None) -> Steps[Table]:
    [(*described, vector_schema, own_name, is_view)] = yield from read(_DESCRIBE, table, name)
    qualified, is_space, dims, fields, source_type, keys, is_declared = described
    columns = {column: ColumnType(*kind) for column, *kind in (yield from read(_COLUMNS, table))}
    named = [] if key is None else list(key) if isinstance(key, list | tuple) else [key]
    given = [check_name("key column", part) for part in named]
    if unknown := [part for part in given if part not in columns]:
        raise InvalidInputError(f'{qualified} has no column "{unknown[0]}" to be its key')
    if keys and given and keys != given:
        raise ConflictError(f"{qualified} has its own key ({', '.join(keys)}); leave out key=")
    if is_view and not (keys or given):
        raise ConflictError(
            f"{qualified} is a view or a foreign table, which has no key of its own;"
            ' open it with key="id", naming a column that is unique and never NULL'
        )
    sketches = []
    if (yield from is_sketched(table, name)):
        sketches = yield from read(_SKETCHES, table, name)
    matrix, tag, real, imaginary = sketches[0] if sketches else [None] * 4
    return Table(
        name=qualified,
        own_name=own_name,
        columns=columns,
        key_types={part: columns[part].name for part in keys or given},
        given_key=[] if keys else given,
        vector_schema=vector_schema,
        is_space=is_space,
        dims=dims,
        has_fixed_width=is_declared or matrix is not None,
        fields=fields or {},
        source=quote(name) if source_type else None,
        source_type=source_type,
        matrix=matrix,
        tag=tag,
        re=real,
        im=imaginary,
    )
