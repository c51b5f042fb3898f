"""A collection: an ordinary table with an id, JSON metadata and an attached column."""

import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from psycopg.types.json import Jsonb

from cdr_pg.errors import InvalidInputError, NotFoundError
from cdr_pg.sketch.inputs import VectorsLike
from cdr_pg.sketch.matrix import Matrix
from cdr_pg.store.collections import batches, values
from cdr_pg.store.collections.batches import Batch, Encoder, Metadata
from cdr_pg.store.collections.writer import Writer, id_order
from cdr_pg.store.connection import wire
from cdr_pg.store.connection.session import Session, quote
from cdr_pg.store.results import Record
from cdr_pg.store.schema import registry
from cdr_pg.store.search import conditions
from cdr_pg.store.search.column import SketchedColumn

COLUMN = "embedding"
_MAX_VECTOR_DIMS = 16_000

# A collection is recognised by its shape, so there is no list that could go out of date.
_LIST = """
SELECT c.relname FROM cdr.attachments a JOIN pg_class c ON c.oid = a.table_name
WHERE a.column_name = 'embedding' AND NOT a.is_move_target AND pg_table_is_visible(c.oid)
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


def list_names(session: Session) -> list[str]:
    return [name for (name,) in session.rows(_LIST, sorted(values.SUPPORTED_ID_TYPES))]


def create_table(
    session: Session,
    name: str,
    matrix: Matrix,
    *,
    id_type: type,
    keep_originals: bool,
    sparse: bool,
    distributed: bool = False,
) -> None:
    if id_type not in values.ID_TYPES:
        raise InvalidInputError(f"id_type must be int, str or uuid.UUID, not {id_type!r}")
    table = quote(name)
    columns = [
        f"id {values.ID_TYPES[id_type]} PRIMARY KEY",
        "metadata jsonb NOT NULL DEFAULT '{}' CONSTRAINT metadata_nesting"
        f" CHECK (NOT metadata @? 'strict $.**{{{values.MAX_NESTING + 1} to last}}')",
    ]
    with session.transaction():
        session.rows(registry.create_matrix_statement(matrix))
        if keep_originals:
            pgvector = session.value(
                "SELECT extnamespace::regnamespace::text FROM pg_extension WHERE extname = 'vector'"
            )
            kind = f"{pgvector}.{'sparsevec' if sparse else 'vector'}({matrix.dims})"
            wide = matrix.dims > _MAX_VECTOR_DIMS and not sparse
            columns.append(f"{COLUMN} {'real[]' if wide else kind}")
        session.rows(f"CREATE TABLE {table} ({', '.join(columns)})")
        function = "attach" if keep_originals else "add_sketch_columns"
        session.rows(f"SELECT cdr.{function}($1::regclass, $2, $3)", table, COLUMN, matrix.name)
        if distributed:
            session.rows("SELECT cdr.distribute($1::regclass, 'id')", table)


class Collection(SketchedColumn):
    """Get one from `Database.create_collection` or `Database.collection`."""

    def __init__(self, session: Session, name: str) -> None:
        if name not in list_names(session):
            raise NotFoundError(f'collection "{name}" does not exist')
        super().__init__(session, quote(name), COLUMN)
        self.name = name
        self._id_type = (self._table.key_types or {})["id"]

    @property
    def id_type(self) -> type:
        """int, str or uuid.UUID."""
        return values.SUPPORTED_ID_TYPES[self._id_type]

    def upsert(
        self,
        ids: Iterable[Any],
        vectors: VectorsLike,
        metadata: Iterable[Metadata] | None = None,
    ) -> int:
        """Insert or replace rows, all or nothing, and return how many were given.

        Iterators and memory-mapped arrays are streamed. The last of a repeated id wins. Without
        `metadata`, existing rows keep theirs.
        """
        return self.upsert_batches([(ids, vectors, metadata)])

    def upsert_batches(
        self, source: Iterable[tuple[Iterable[Any], VectorsLike, Iterable[Metadata] | None]]
    ) -> int:
        """`upsert` for a stream of (ids, vectors, metadata), as one transaction."""
        size = batches.batch_rows(self.matrix.dims)
        count = 0

        def counted() -> Iterator[Batch]:
            nonlocal count
            for parts in source:
                for batch in batches.split(*parts, size):
                    count += len(batch[0])
                    yield batch

        stream = counted()
        first = next(stream, None)
        if first is None:
            return 0
        with self._session.transaction():
            # Under this lock the column cannot move to another matrix, as it may have before.
            self._session.rows(f"SELECT FROM {self._table.name} WHERE false")
            tag = self._session.value(
                "SELECT (cdr._current_attachment($1::regclass, $2)).tag", self._table.name, COLUMN
            )
            if tag != self._table.tag:
                self._reload(self._table.name)
            encoder = Encoder(self._table, self.matrix, self._id_type, first[2] is not None)
            Writer(self._session, encoder).write(encoder.stream(first, stream))
        return count

    def get(self, ids: Iterable[Any]) -> list[Record]:
        """The rows that exist, in the order of `ids`."""
        wanted = self._checked(ids)
        found = {
            record.id: record
            for record in self._records(f"WHERE id = ANY ($1::{self._id_type}[])", wanted)
        }
        return [found[key] for key in wanted if key in found]

    def delete(
        self,
        ids: Iterable[Any] | None = None,
        *,
        filter: Mapping[str, Any] | None = None,
        where: str | None = None,
        where_args: Mapping[str, Any] | None = None,
    ) -> int:
        """Delete the rows that meet all of `ids`, `filter` and `where`, and return how many."""
        chosen, arguments = conditions.render(
            self._table, filter, where, where_args, metadata_first=True
        )
        wanted = [] if ids is None else self._checked(ids)
        if ids is not None:
            chosen = f"{chosen or 'true'} AND id = ANY ($2::{self._id_type}[])"
        elif chosen is None:
            raise InvalidInputError(
                'delete needs ids or a condition; to delete every row, pass where="true"'
            )
        with self._session.transaction():
            statement = f"DELETE FROM {self._table.name} WHERE {self._in_lock_order(chosen)}"
            params = [Jsonb(json.loads(arguments or "{}")), *([] if ids is None else [wanted])]
            return self._count_changes(statement, *params)

    def update_metadata(
        self, ids: Iterable[Any], metadata: Iterable[Metadata], *, merge: bool = False
    ) -> int:
        """Replace the metadata of rows, all or nothing, and return how many of them exist.

        With `merge`, top-level keys that are not given keep their values. The last of a repeated
        id wins.
        """
        wanted = self._checked(ids)
        if isinstance(metadata, str | bytes | Mapping) or not isinstance(metadata, Iterable):
            raise InvalidInputError("metadata must be a list, with one item for each row")
        documents = [values.json_object({} if m is None else m, "metadata") for m in metadata]
        if len(documents) != len(wanted):
            raise InvalidInputError("ids and metadata must have the same length")
        by_id = dict(zip(wanted, map(bytes.decode, documents), strict=True))
        kept = "coalesce(metadata, '{}') || " if merge else ""
        with self._session.transaction():
            return self._count_changes(
                f"UPDATE {self._table.name} SET metadata = {kept}cdr_metadata"
                f" FROM unnest($1::{self._id_type}[], $2::text[]::jsonb[])"
                " AS cdr_given (cdr_id, cdr_metadata) WHERE id = cdr_id"
                f" AND {self._in_lock_order(f'id = ANY ($1::{self._id_type}[])')}",
                *(list(by_id), list(by_id.values())),
            )

    def _in_lock_order(self, chosen: str) -> str:
        """Locking rows in the order that upserts use rules out a deadlock with one."""
        table = self._table.name
        if self._session.value("SELECT cdr._is_distributed($1::regclass)", table):
            return chosen
        order = id_order(self._id_type)
        return f"id IN (SELECT id FROM {table} WHERE {chosen} ORDER BY {order} FOR UPDATE)"

    def _count_changes(self, statement: str, *params: Any) -> int:
        with self._session.cursor() as cursor:
            return cursor.execute(statement.encode(), params, prepare=False).rowcount

    def __iter__(self) -> Iterator[Record]:
        """Every row in id order, fetched a page at a time."""
        page = f"ORDER BY id LIMIT {batches.batch_rows(self.matrix.dims)}"
        records = self._records(page)
        while records:
            yield from records
            records = self._records(f"WHERE id > $1 {page}", records[-1].id)

    def _checked(self, ids: Iterable[Any]) -> list[Any]:
        if isinstance(ids, str | bytes) or not isinstance(ids, Iterable):
            raise InvalidInputError("ids must be a list, with one item for each row")
        return [values.checked_id(value, self._id_type) for value in ids]

    def _records(self, clause: str, *params: Any) -> list[Record]:
        table, kind = self._table, self._table.source_type or ""
        vectors = [
            table.as_bytes(table.source, kind) if table.source else "NULL::bytea",
            table.as_bytes(table.re, "vector"),
            table.as_bytes(table.im, "vector"),
        ]
        rows = self._session.rows(
            f"SELECT id, metadata::text, {', '.join(vectors)} FROM {table.name} {clause}",
            *params,
            binary=True,
        )
        return [
            Record(
                key,
                original and wire.decode_vector(original, kind),
                re and wire.decode_vector(re, "vector") + 1j * wire.decode_vector(im, "vector"),
                json.loads(metadata or "{}"),
            )
            for key, metadata, original, re, im in rows
        ]
